"""`distl1 fit` in a process of its own that signals itself at a given moment.

Usage: driver.py MOMENT SIGNAL ARGUMENT...   It prints the last iteration that it had finished.
"""

import os
import signal
import sys
import threading
from contextlib import nullcontext

from distl1.api import output
from distl1.cli.main import main
from distl1.display import progress
from distl1.storage import result

moment, signal_name, *arguments = sys.argv[1:]
seen = []
real_fsync = os.fsync


def strike():
    print(seen[-1].iteration, flush=True)
    os.kill(os.getpid(), getattr(signal, signal_name))


def watch(report):
    seen.append(report)
    if sum(each.phase == moment for each in seen) == (1 if moment == "sweep" else 3):
        strike()


def half_written(descriptor):
    on_main_thread = threading.current_thread() is threading.main_thread()  # not the lock's
    if on_main_thread and seen and seen[-1].iteration == 3:
        os.ftruncate(descriptor, 100)
        strike()
    real_fsync(descriptor)


if __name__ == "__main__":
    progress.reporter = lambda: nullcontext(watch)
    if signal_name == "SIGKILL":  # A small fit would be over before its second checkpoint.
        output.SECONDS_BETWEEN_CHECKPOINTS = 0
    if moment == "checkpoint":
        os.fsync = half_written
    if moment == "result":
        result.write_layout = lambda *_: strike()
    main(["fit", *arguments])
