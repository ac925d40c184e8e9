"""A call leaves nothing behind in a child that could harm the next one."""

import os

import pytest

from distl1.core.errors import InputError, JobError
from distl1.service.child import Child, Crashed

LEAKED = []


def process_id(caller, leak=0, error=None):
    LEAKED.append(b"x" * leak)
    if error:
        raise error
    return os.getpid()


def leave(caller):
    os._exit(7)


def test_a_process_is_kept_until_it_leaks_faults_or_dies():
    child = Child(memory_limit=400 * 2**20)

    def call(function=process_id, *arguments):
        return child.call(function, *arguments, should_stop=lambda: False)

    try:
        first = call()
        with pytest.raises(InputError, match="bad input"):
            call(process_id, 0, InputError("bad input"))
        assert call(process_id, 150 * 2**20) == first != (second := call())
        with pytest.raises(JobError, match="KeyError"):
            call(process_id, 0, KeyError())
        assert call() != second
        with pytest.raises(Crashed, match="exit status 7"):
            call(leave)
    finally:
        child.kill()
