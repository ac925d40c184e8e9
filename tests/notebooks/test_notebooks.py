"""Run each notebook on a small part of the public data. `make docs` runs it on generated data."""

from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import pytest
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"

# The settings that make a notebook small. Its last cell asserts that its story came true.
STORIES = {
    "faces": "IMAGES, RANK = 48, 4",
    "video-background": "",
    "ocean-gaps": "STRIDE = 4",
    "out-of-core": "ROWS, COLUMNS = 2000, 64",
}
WORKERS_AS_THREADS = """
from distributed import deploy
def LocalCluster(**options):
    return deploy.LocalCluster(**options | {"memory_limit": 0}, processes=False, protocol="tcp")
"""


@pytest.fixture(scope="module")
def execute():
    """Run cells in a cleared namespace. One kernel serves all, as its imports take seconds."""
    client = NotebookClient(new_notebook(), startup_timeout=200)

    def run(*cells):
        clear = new_code_cell("%reset -f\n__spec__ = None  # Spawning a worker looks it up.")
        client.nb = new_notebook(cells=[clear, *cells])
        client.reset_execution_trackers()
        for index, cell in enumerate(client.nb.cells):
            client.execute_cell(cell, index)
        return [cell.get("outputs", []) for cell in client.nb.cells[1:]]

    # Jupyter picks its ports seconds before it binds them. A socket's path must be short.
    with TemporaryDirectory() as folder:
        manager = client.create_kernel_manager()
        manager.transport, manager.ip = "ipc", f"{folder}/kernel"
        with client.setup_kernel(cwd=FOLDER, cleanup_kc=True):
            yield run


@pytest.mark.parametrize("name", STORIES)
def test_the_story_comes_true_and_ends_in_a_picture(name, real_data, execute):
    folder = str(real_data)
    cells = nbformat.read(FOLDER / f"{name}.ipynb", 4).cells
    (settings,) = (cell for cell in cells if "parameters" in cell.metadata.get("tags", []))
    settings.source = f"import os; os.environ['DISTL1_DATA'] = {folder!r}\n{settings.source}"
    settings.source += f"\n{STORIES[name]}\nassert DATA == {folder!r}"
    if name == "out-of-core":  # Processes take seconds to start.
        settings.source += WORKERS_AS_THREADS
    outputs = execute(*cells)
    pages = "".join(it.get("data", {}).get("text/html", "") for cell in outputs for it in cell)
    assert '<progress value="1">' in pages
    assert "Outlier threshold" in pages
    assert any("image/png" in output.get("data", {}) for output in outputs[-2])


def test_every_notebook_is_run_and_is_stored_without_outputs():
    books = {path.stem: nbformat.read(path, 4) for path in FOLDER.glob("*.ipynb")}
    assert set(books) == set(STORIES)
    for book in books.values():
        assert not any(cell.get("outputs") or cell.get("execution_count") for cell in book.cells)
        assert "](http" in book.cells[0].source
        assert book.cells[-1].source.startswith("assert ")


def test_the_bar_is_redrawn_in_place_keeps_text_as_text_and_stops_on_an_error(execute):
    script = """
from distl1.display.progress import reporter
from distl1.core.records import Progress
try:
    with reporter() as report:
        for iteration in range(1, 100):
            report(Progress("sweep", iteration, 2.5, "<b>"))
        raise KeyError
except KeyError:
    pass
"""
    [[bar]] = execute(new_code_cell(script))
    assert "iteration 99  objective 2.5  &lt;b&gt;  stopped" in bar.data["text/html"]
