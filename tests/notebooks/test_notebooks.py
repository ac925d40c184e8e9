"""Run each notebook at a small size, and check that its story comes true."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"

# The settings that make a notebook small, and what must hold at its end.
STORIES = {
    "faces": ("IMAGES, RANK = 48, 4", "errors['distl1'] < 0.7 * errors['SVD']"),
    "video-background": ("GENERATED_FRAMES = 40", "0.005 < np.median(moving) < 0.3"),
    "ocean-gaps": ("STRIDE = 4", "errors['distl1'] < errors[\"each pixel's median\"]"),
    "out-of-core": (
        "ROWS, COLUMNS = 9000, 64",
        "errors['distl1'] < errors['observed entries'] / 3",
    ),
}


def execute(*cells):
    notebook = nbformat.v4.new_notebook(cells=list(cells))
    NotebookClient(
        notebook, startup_timeout=200, resources={"metadata": {"path": FOLDER}}
    ).execute()
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def tell(name):
    cells = nbformat.read(FOLDER / f"{name}.ipynb", 4).cells
    small, claim = STORIES[name]
    (settings,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", []))
    settings.source += f"\n{small}"
    outputs = execute(*cells, nbformat.v4.new_code_cell(f"assert {claim}"))
    pages = "".join(output.get("data", {}).get("text/html", "") for output in outputs)
    assert '<progress value="1">' in pages
    assert "Outlier threshold" in pages
    assert "image/png" in cells[-1].outputs[-1].data


@pytest.mark.parametrize("name", STORIES)
def test_on_generated_data(name, monkeypatch):
    monkeypatch.delenv("DISTL1_DATA", raising=False)
    tell(name)


@pytest.mark.parametrize("name", STORIES)
def test_on_public_data(name, monkeypatch, real_data):
    monkeypatch.setenv("DISTL1_DATA", str(real_data))
    tell(name)


def test_every_notebook_is_run_and_is_stored_without_outputs():
    books = {path.stem: nbformat.read(path, 4) for path in FOLDER.glob("*.ipynb")}
    assert set(books) == set(STORIES)
    for book in books.values():
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in book.cells)
        assert "](http" in book.cells[0].source


def test_the_bar_is_redrawn_in_place_keeps_text_as_text_and_stops_on_an_error():
    script = """
from distl1.display.progress import reporter
from distl1.records import Progress
try:
    with reporter() as report:
        for iteration in range(1, 100):
            report(Progress("sweep", iteration, 2.5, "<b>"))
        raise KeyError
except KeyError:
    pass
"""
    (bar,) = execute(nbformat.v4.new_code_cell(script))
    assert "iteration 99  objective 2.5  &lt;b&gt;  stopped" in bar.data["text/html"]
