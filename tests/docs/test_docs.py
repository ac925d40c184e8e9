"""The examples of each page run in order, in an empty folder. `make docs` runs the subfolders'."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import run

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SUBPAGES = sorted((ROOT / "docs").glob("[a-z]*/*.md"))
# These install packages, need a fixed port or the public data, or have a test of their own.
ELSEWHERE = re.compile(r"pip install|make |distl1 serve|distl1[ -]demo|benchmarks/")
PLAIN_COMMAND = r"distl1 [\w ./:=-]+"


def examples(page):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL)
    return [(language, code) for language, code in blocks if not ELSEWHERE.search(code)]


def run_script(script, capsys):
    """A command of ours that needs nothing of a shell runs here, which saves its imports."""
    for part in re.split(f"(?m)^({PLAIN_COMMAND})$", script):
        if re.fullmatch(PLAIN_COMMAND, part):
            code, _, problem = run(capsys, *part.split()[1:])
            assert code == 0, (part, problem)
        elif part.strip():
            subprocess.run(["sh", "-ec", part], check=True)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(code, names)
        else:
            run_script(code, capsys)


@pytest.mark.parametrize("page", PAGES + SUBPAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
