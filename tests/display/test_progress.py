import os
import subprocess
import sys

import pytest

from distl1.core.records import Progress
from distl1.display.progress import reporter

SCRIPT = """
from distl1.display.progress import reporter
from distl1.core.records import Progress
with reporter() as report:
    print("the answer")
    report(Progress("sweep", 7, 1234.5, "[/bold]x"))
"""


def on_a_terminal(script):
    """Run with stderr on a pseudo-terminal, and return (stdout, what the terminal received)."""
    pty = pytest.importorskip("pty")
    ours, theirs = pty.openpty()
    env = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    done = subprocess.run(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=theirs, env=env, check=True
    )
    os.write(theirs, b"<end>")
    screen = b""
    while b"<end>" not in screen:
        screen += os.read(ours, 65536)
    os.close(ours)
    os.close(theirs)
    return done.stdout.decode(), screen.decode()


def test_a_terminal_gets_a_bar_with_the_objective_and_stdout_stays_clean():
    stdout, screen = on_a_terminal(SCRIPT)
    assert stdout == "the answer\n"
    assert "━" in screen
    assert "sweep  iteration 7  objective 1234.5  [/bold]x" in screen


def test_a_log_gets_each_phase_and_the_last_iteration_but_no_flood(capsys):
    with reporter() as report:
        report(Progress("staging", 0, None, "a\x1b[2J\nb"))
        for iteration in range(1, 1001):
            report(Progress("anneal" if iteration < 500 else "sweep", iteration, 1 / iteration))
    out, err = capsys.readouterr()
    lines = [line.split("] ", 1)[1] for line in err.splitlines()]
    assert out == ""
    assert lines[:2] == ["staging  a [2J b", "anneal  iteration 1  objective 1"]
    assert "sweep  iteration 500  objective 0.002" in lines
    assert lines[-1] == "sweep  iteration 1000  objective 0.001"
    assert len(lines) < 50
