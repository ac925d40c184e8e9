"""Open the port and serve until a signal comes."""

import logging
import signal
import socket
from contextlib import closing

import uvicorn

from distl1.core.errors import InputError
from distl1.service.config import Config
from distl1.service.database import Database
from distl1.service.routes import make_app
from distl1.service.supervisor import Supervisor

log = logging.getLogger("distl1.service")


def serve(config: Config, host: str, port: int, token: str | None) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    with _listen(host, port) as listener, closing(Database(config.state)) as database:
        supervisor = Supervisor(config, database)
        app = make_app(supervisor, token)
        options = uvicorn.Config(app, log_level="warning", ws="none", timeout_graceful_shutdown=5)
        name = f"[{host}]" if ":" in host else host
        log.info("serving %s on http://%s:%d", config.root, name, listener.getsockname()[1])
        for number in (signal.SIGINT, signal.SIGTERM):
            # Uvicorn raises the signal again after an orderly stop, which is no failure.
            signal.signal(number, lambda *_: None)

        class Server(uvicorn.Server):
            async def on_tick(self, counter: int) -> bool:
                return await super().on_tick(counter) or bool(supervisor.cluster.bad_setup)

        Server(options).run([listener])
    if supervisor.cluster.bad_setup:
        raise supervisor.cluster.bad_setup


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or answers wait for an ACK.
    return listener
