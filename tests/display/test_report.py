import base64
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distl1
from distl1.lowrank.report import write_report
from tests import helpers
from tests.problems import corrupted, sensors

LABELS = ["<script>a=1</script>", "=SUM(A1:A9)", r"$\nope$ & $5", '"><img src=x>', "温度"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def figure_texts(self):
        figures = (base64.b64decode(link.partition(",")[2]) for link in self.links)
        return [list(ElementTree.fromstring(svg).itertext()) for svg in figures]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    table = pd.DataFrame(corrupted((20, 5), 1)[0], columns=LABELS)
    table.index = pd.Index([f"${i}$\x01" for i in range(20)], name="<i>$x$")
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(distl1.factorize(table, "auto"), path)
    return path


@pytest.fixture
def stored(tmp_path):
    np.save(tmp_path / "<b>x.npy", corrupted()[0])
    return distl1.factorize(tmp_path / "<b>x.npy", 3, output=tmp_path / "fit.zarr")


def test_the_report_is_one_file_with_every_plot_and_labels_stay_text(report):
    page = Page(report.read_text("utf-8"))
    assert len(page.links) == 4
    assert all(link.startswith("data:image/svg+xml;base64,") for link in page.links)
    assert not page.tags & {"script", "link", "i"}
    for texts in (page.texts, *page.figure_texts()[:2]):
        assert set(LABELS) <= set(texts)
    assert "<i>$x$" in page.figure_texts()[0]


def test_the_report_has_the_held_out_check_and_the_series_with_most_gaps(tmp_path):
    X, _ = sensors(steps=60, count=6, missing=0)
    X[20:35, 2], X[40:45, 5] = np.nan, np.nan
    days = pd.date_range("2024", periods=len(X))
    fit = distl1.factorize(pd.DataFrame(X, days, list("abcdef")), "auto", time="rows")
    write_report(fit, tmp_path / "series.html")
    page = Page((tmp_path / "series.html").read_text("utf-8"))
    check = page.texts[page.texts.index("Held-out check") :]
    assert {"fit", "column medians", "interpolation"} <= fit.held_out.keys()
    for name, error in fit.held_out.items():
        assert check[check.index(name) + 1] == f"{error:.4g}"
    assert "Filled against observed" in page.texts
    (series,) = (texts for texts in page.figure_texts() if "filled" in texts)
    assert [text for text in series if text in list("abcdef")][:2] == ["c", "f"]
    assert any(text.startswith("2024-01") for text in series)


def test_the_names_and_units_of_a_map_stay_text(tmp_path):
    coords = {"$t$": LABELS[1:], "$y$": np.arange(6), "$x$": np.arange(7)}
    values = np.arange(168.0).reshape(4, 6, 7)
    data = xr.DataArray(values, coords, name="<u>", attrs={"units": r"$\bad$"})
    write_report(distl1.factorize(data, 2), tmp_path / "map.html")
    page = Page((tmp_path / "map.html").read_text("utf-8"))
    assert "<u>" in page.texts
    assert {*LABELS[1:], "$y$", "$x$", r"$\bad$"} <= set(page.figure_texts()[0])
    assert "$t$ index" in page.figure_texts()[1]


def test_a_browser_decodes_every_figure_and_keeps_labels_as_text(report, tmp_path):
    chromium = shutil.which("chromium") or pytest.skip("chromium is not installed")
    framing = tmp_path / "framing.html"
    framing.write_text(
        f'<iframe src="{report.as_uri()}" onload="const page = this.contentDocument; '
        "document.title = [...page.images].map(image => image.naturalWidth > 500) + ' ' + "
        "page.scripts.length + ' ' + page.body.innerText.includes('<script>a=1')\"></iframe>"
    )
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync allow-file-access-from-files dump-dom"
    flags += " no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    options = [*(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path / 'profile'}"]
    dom = subprocess.run([chromium, *options, framing.as_uri()], capture_output=True, text=True)
    assert re.findall("<title>(.*)</title>", dom.stdout) == ["true,true,true,true 0 true"]


def test_the_command_reports_a_fit_whose_input_is_gone_or_has_moved(
    stored, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "<b>x.npy").rename(tmp_path / "moved.npy")

    def run(*options):
        assert helpers.run(capsys, "report", "fit.zarr", *options)[0] == 0
        return Page((tmp_path / "report.html").read_text("utf-8"))

    page = run()
    assert "b" not in page.tags
    assert "Rank 3 fit of <b>x.npy" in page.texts
    assert any("The input could not be read" in text for text in page.texts)
    assert [{"Input", "Low rank"} & set(texts) for texts in page.figure_texts()] == [
        {"Low rank"},
        set(),
        set(),
    ]
    assert "Input" in run("--source", "moved.npy", "--overwrite").figure_texts()[0]


def test_a_report_replaces_no_file_unasked_and_never_the_input_or_the_fit(stored, tmp_path):
    (tmp_path / "notes.html").write_text("mine")
    with pytest.raises(distl1.InputError, match="overwrite=True"):
        write_report(stored, tmp_path / "notes.html")
    (tmp_path / "folder").mkdir()
    with pytest.raises(distl1.InputError, match="is a folder"):
        write_report(stored, tmp_path / "folder", overwrite=True)
    for name in ("<b>x.npy", "fit.zarr/zarr.json"):
        with pytest.raises(distl1.InputError, match="overlaps"):
            write_report(stored, tmp_path / name, overwrite=True)
    assert (tmp_path / "notes.html").read_text() == "mine"


def test_the_summary_names_the_worst_lines_and_an_unfinished_fit():
    X, _ = corrupted(outliers=0)
    X[17, ::4], X[::4, 31], X[5] = 100, 100, np.nan
    with pytest.warns(UserWarning):
        texts = Page(distl1.factorize(X, 3, max_iter=8)._repr_html_()).texts
    assert texts[texts.index("Worst rows") + 2] == "17"
    assert texts[texts.index("Worst columns") + 2] == "31"
    assert {"1 rows, 0 columns", "9,520 entries (99.2%)"} <= set(texts)
    assert texts[texts.index("Iterations") + 1].endswith("not converged")
