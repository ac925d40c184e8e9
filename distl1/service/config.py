"""How a service is set up."""

import ipaddress
import os
from dataclasses import dataclass
from pathlib import Path

from distl1.core.errors import InputError

TOKEN_VARIABLE = "DISTL1_TOKEN"
DEFAULT_PORT = 8000
LARGEST_PAGE = 1000  # jobs in one answer


@dataclass(frozen=True)
class Config:
    """What the service and its child processes share. The token is no part of it."""

    root: str  # a folder with its links resolved, or a bucket prefix
    state: Path  # the local folder of the job database
    max_running: int
    max_queued: int
    job_memory: int  # bytes for the process that drives one job
    scratch: str | None = None
    workers: int | None = None
    memory_limit: int | None = None
    scheduler: str | None = None
    scheduler_file: str | None = None


def read_token() -> str | None:
    """The token in the environment, without the newline that a file of secrets often adds."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"{TOKEN_VARIABLE} may hold only printable ASCII characters")
    return token or None


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
