"""`distl1 fit` in a process of its own that signals itself at a given moment."""

import multiprocessing
import os
import signal
import tempfile
import threading
from contextlib import nullcontext
from pathlib import Path
from subprocess import CompletedProcess

from distl1.cli.main import main
from distl1.display import progress
from distl1.execution.limits import thread_count
from distl1.lowrank import output
from distl1.lowrank import result_store as result

# Each process is forked from one that has made the slow imports, and has run nothing.
IMPORTS = [__name__, "distl1.lowrank.factorize", "numba.np.arraymath", "zarr"]


def run_driver(moment, signal_name, *arguments):
    """Its `stdout` is the last iteration that it had finished."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(IMPORTS)
    with tempfile.TemporaryDirectory() as folder:
        streams = Path(folder, "stdout"), Path(folder, "stderr")
        job = moment, signal_name, arguments, streams, thread_count()
        process = context.Process(target=_fit, args=job)
        process.start()
        process.join()
        return CompletedProcess(arguments, process.exitcode, *(it.read_text() for it in streams))


def _fit(moment, signal_name, arguments, streams, threads):
    # An earlier test's workers may have left OMP_NUM_THREADS here, which would change the plan.
    os.environ["DISTL1_THREADS"] = str(threads)
    for descriptor, stream in enumerate(streams, 1):
        os.dup2(os.open(stream, os.O_WRONLY | os.O_CREAT), descriptor)
    seen, real_fsync = [], os.fsync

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

    progress.reporter = lambda: nullcontext(watch)
    if signal_name == "SIGKILL":  # A small fit would be over before its second checkpoint.
        output.SECONDS_BETWEEN_CHECKPOINTS = 0
    if moment == "checkpoint":
        os.fsync = half_written
    if moment == "result":
        result.write_layout = lambda *_: strike()
    main(["fit", *map(str, arguments)])
