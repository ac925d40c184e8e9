"""The entry point: registers the commands, and ends every failure with one line and a code."""

import atexit
import gc
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

import distl1
from distl1.cli import demo, export, fill, fit, import_, info, jobs, report, serve, submit, update
from distl1.cli.signals import stop_on_signals
from distl1.core.errors import InputError, JobError, MissingExtra, as_flags
from distl1.storage.locations import redact

BAD_INPUT, FAILED = 2, 1

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for module in (fill, fit, update, info, export, import_, report, demo, serve, submit, jobs):
    app.command(module.__name__.rpartition(".")[2].rstrip("_"))(module.command)


@app.callback(invoke_without_command=True)
def _options(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Robust low-rank factorization of matrices with outliers and gaps, beyond memory."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"distl1 {distl1.__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    atexit.register(gc.freeze)  # Collecting what Numba and Dask have made would delay the exit.
    with warnings.catch_warnings(), stop_on_signals() as received:
        warnings.showwarning = _show_warning
        code, problem = _run(arguments)
    if received and code:
        code, problem = 128 + received[0], f"stopped by {signal.Signals(received[0]).name}"
    if problem:
        _say("error", problem)
    sys.exit(code)


def _run(arguments: Sequence[str] | None) -> tuple[int, str | None]:
    try:
        return app(arguments, prog_name="distl1", standalone_mode=False) or 0, None
    except (InputError, MissingExtra) as error:
        return BAD_INPUT, str(error)
    except (JobError, OSError) as error:
        return FAILED, str(error)
    except MemoryError as error:
        return FAILED, f"out of memory: {error}"
    except (KeyboardInterrupt, typer.Abort):
        return 128 + signal.SIGINT, "interrupted"
    except Exception as error:
        # A usage error. Its class is click's or, in later releases of typer, a private copy.
        if hasattr(error, "format_message"):
            message = error.format_message()
            hint = ". To read many files as one, put their glob in quotes"
            return BAD_INPUT, message + hint * ("extra argument" in message)
        raise


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", str(message))


def _say(kind: str, message: str) -> None:
    commands = getattr(typer.main.get_command(app), "commands", {}).values()
    flags = (flag for command in commands for option in command.params for flag in option.opts)
    # On the command line, `scheduler` is an address, and not the argument of Dask's `compute`.
    options = {flag[2:].replace("-", "_") for flag in flags if flag[:2] == "--"} - {"scheduler"}
    line = " ".join(part.strip() for part in as_flags(redact(message), options).splitlines())
    print(f"distl1: {kind}: {info.printable(line)}", file=sys.stderr, flush=True)
