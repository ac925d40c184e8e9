"""Show a running fit: a live bar on a terminal or in a notebook, log lines anywhere else."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from datetime import timedelta

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from distl1.core.records import Progress
from distl1.display.labels import one_line

Report = Callable[[Progress], None]

SECONDS_BETWEEN_LOG_LINES = 2.0
SECONDS_BETWEEN_REDRAWS = 0.2


def reporter() -> AbstractContextManager[Report]:
    """Give a `progress` callback that suits wherever this process shows its output."""
    if _in_notebook():
        return _notebook_bar()
    console = Console(stderr=True)
    if console.file.isatty() and not console.is_dumb_terminal:
        return _terminal_bar(console)
    return _log_lines()


def describe(progress: Progress) -> str:
    """One line of text, such as `sweep  iteration 12  objective 3.21e+04`."""
    parts = [
        progress.phase,
        f"iteration {progress.iteration}" if progress.iteration else "",
        "" if progress.objective is None else f"objective {progress.objective:.7g}",
        one_line(progress.detail),
    ]
    return "  ".join(filter(None, parts))


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _throttled(show: Report, seconds: float) -> Iterator[Report]:
    """Pass on each new phase, the last report, and otherwise one report every `seconds`."""
    phase, shown_at = None, 0.0
    held: Progress | None = None

    def report(progress: Progress) -> None:
        nonlocal phase, shown_at, held
        held = progress
        if progress.phase != phase or time.monotonic() - shown_at >= seconds:
            phase, shown_at, held = progress.phase, time.monotonic(), None
            show(progress)

    try:
        yield report
    finally:
        if held is not None:
            show(held)


def _clock(started: float) -> timedelta:
    return timedelta(seconds=int(time.monotonic() - started))


def _log_lines() -> AbstractContextManager[Report]:
    started = time.monotonic()

    def log(progress: Progress) -> None:
        print(f"[{_clock(started)}] {describe(progress)}", file=sys.stderr, flush=True)

    return _throttled(log, SECONDS_BETWEEN_LOG_LINES)


@contextmanager
def _terminal_bar(console: Console) -> Iterator[Report]:
    text = Column(no_wrap=True, overflow="ellipsis")
    with bars.Progress(
        bars.BarColumn(bar_width=16),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}", markup=False, table_column=text),
        console=console,
        redirect_stdout=False,  # rich would send it to stderr, and stdout may be a pipe
    ) as bar:
        task = bar.add_task("preparing", total=None)
        yield lambda progress: bar.update(task, description=describe(progress))
        bar.update(task, total=1, completed=1)


@contextmanager
def _notebook_bar() -> Iterator[Report]:
    """A plain HTML bar that is redrawn in place, so it needs no widget extension."""
    from IPython.display import DisplayHandle

    handle, started, text = DisplayHandle(), time.monotonic(), "preparing"

    def bundle(bar: str, ending: str = "") -> dict[str, str]:
        line = f"{_clock(started)}  {text}  {ending}".rstrip()
        return {"text/plain": line, "text/html": f"{bar} <samp>{html.escape(line)}</samp>"}

    def redraw(progress: Progress) -> None:
        nonlocal text
        text = describe(progress)
        handle.update(bundle("<progress></progress>"), raw=True)

    handle.display(bundle("<progress></progress>"), raw=True)
    try:
        with _throttled(redraw, SECONDS_BETWEEN_REDRAWS) as report:
            yield report
    except BaseException:
        handle.update(bundle('<progress value="0"></progress>', "stopped"), raw=True)
        raise
    handle.update(bundle('<progress value="1"></progress>', "done"), raw=True)
