"""Run this checkout beside the last release, and list what got slower, worse or different.

    python benchmarks/release.py                                  # everything
    python benchmarks/release.py --data series faces --task 3 fill
    python benchmarks/release.py --against REV --checkout REV

Every data set in ../shared/data is fitted at ranks 1, 3 and 10, and filled. A fit's error is its
mean |residual| on the observed entries. A fill's is its mean |error| on a seeded tenth of them,
which is hidden from it. Where the columns have units of their own, each counts in its spread.

Each side has its own process, and they take turns. A run that compiled a kernel does not count. A
case that seems slower is repeated, and the best times are compared, since noise only adds time. A
result differs if one of up to 2**20 entries moves by more than 1e-6 of the data's spread (1e-3 for
float32). The exit status is 1 if anything is listed.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import numba.core.event
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse
import xarray as xr

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("DISTL1_DATA", ROOT.parent / "shared" / "data"))
LAST_RELEASE = "7d2e3eb"
TASKS = ("1", "3", "10", "fill")
HIDDEN_SHARE = 0.1
SLOWER, LEAST_SECONDS = 1.15, 0.02  # A slowdown exceeds both this ratio and this difference.
LESS_ACCURATE = 1.01
ROUNDING = {np.dtype("float64"): 1e-6, np.dtype("float32"): 1e-3}
REPEATS = 2
COMPARED_ENTRIES = 2**20  # of a result, evenly spaced


def _faces() -> np.ndarray:
    from PIL import Image

    paths = sorted(DATA.glob("faces/*/*E[+-]??.pgm"))
    return np.array([np.asarray(Image.open(path), float) for path in paths])


def _shop() -> np.ndarray:
    import av

    with av.open(DATA / "video/shop.avi") as clip:
        return np.array([frame.to_ndarray(format="gray") for frame in clip.decode(video=0)], "f4")


def _frames(name: str) -> np.ndarray:
    return np.load(DATA / f"video/{name}.npz")["frames"].astype("f4")


def _tracks(name: str) -> np.ndarray:
    stored = scipy.io.loadmat(DATA / f"tracks/{name}.mat")
    return np.where(stored["W"] > 0, stored["M"], np.nan)


def _viff() -> np.ndarray:
    points = np.loadtxt(DATA / "tracks/viff.xy")
    return np.where(points == -1, np.nan, points)


def _birmingham() -> np.ndarray:
    counts = scipy.io.loadmat(DATA / "sensors/birmingham.mat")["tensor"].reshape(30, -1).T
    return np.where(counts == 0, np.nan, counts)


def _filmtrust() -> scipy.sparse.csr_array:
    table = pd.read_csv(DATA / "ratings/filmtrust.txt", sep=" ", names=["user", "film", "stars"])
    table = table.drop_duplicates(["user", "film"], keep="last")
    return scipy.sparse.csr_array((table.stars, (table.user - 1, table.film - 1)))


def _grid(path: str, variable: str | None) -> xr.DataArray:
    stored = xr.load_dataset(DATA / path)
    return stored[variable or next(iter(stored.data_vars))]


def _table(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / f"tables/{name}.csv").select_dtypes("number").astype(float)


def _series(name: str) -> pd.DataFrame:
    return pd.read_csv(DATA / f"series/{name}.csv", index_col=0, parse_dates=True).astype(float)


_TABLES = ("topgear", "concrete", "german_credit", "gapminder", "credit", "bfi")
_SERIES = ("chicago_trains", "rivers_france", "nyc_weather", "etth2", "victoria_demand")
# The small ones come first.
DATA_SETS: dict[str, Callable[[], Any]] = {
    **{f"tables/{name}": partial(_table, name) for name in _TABLES},
    "sensors/birmingham": _birmingham,
    "mocap/dance": lambda: np.load(DATA / "mocap/dance.npy").reshape(1500, -1),
    **{f"tracks/{name}": partial(_tracks, name) for name in ("dino_trimmed", "giraffe", "dino")},
    "tracks/viff": _viff,
    **{f"series/{name}": partial(_series, name) for name in _SERIES},
    "grids/madrid": partial(_grid, "grids/madrid.nc", "lst"),
    "grids/landsat": partial(_grid, "grids/landsat.nc", None),
    "ocean/alboran": partial(_grid, "ocean/alboranSST_small.nc", "SST"),
    "spectra/samson": lambda: scipy.io.loadmat(DATA / "spectra/samson.mat")["Y"],
    "ratings/filmtrust": _filmtrust,
    "video/shop": _shop,
    **{f"video/{name}": partial(_frames, name) for name in ("traffic", "canoe")},
    "faces/yale": _faces,
}


class Outcome(NamedTuple):
    seconds: float
    error: float = np.nan
    entries: np.ndarray | None = None  # some of the result's, in units of the data's spread
    rounding: float = 0.0
    failure: str | None = None
    compiled: bool = False  # a kernel, within `seconds`


def _values(X: Any) -> np.ndarray:
    """With NaN for the gaps, which in a sparse matrix are the absent entries."""
    if scipy.sparse.issparse(X):
        return np.where((dense := X.toarray()) == 0, np.nan, dense)
    return np.asarray(X)


def _hide(X: Any, hidden: np.ndarray) -> Any:
    values = np.where(hidden, np.nan, _values(X))
    if isinstance(X, pd.DataFrame):
        return pd.DataFrame(values, X.index, X.columns)
    return X.copy(data=values) if isinstance(X, xr.DataArray) else values


def _measure(X: Any, task: str) -> Outcome:
    import distl1

    truth = _values(X)
    scored = np.isfinite(truth)
    if task == "fill":
        scored &= np.random.default_rng(0).random(truth.shape) < HIDDEN_SHARE
        given = _hide(X, scored)
        began = time.perf_counter()
        result = distl1.fill(given, progress=False)
        seconds = time.perf_counter() - began
    else:
        options = {"absent": "missing"} if scipy.sparse.issparse(X) else {}
        began = time.perf_counter()
        fit = distl1.factorize(X, int(task), progress=False, **options)
        seconds = time.perf_counter() - began
        result = fit.reconstruct()
    axis = 0 if isinstance(X, pd.DataFrame) else None
    spread = np.nanmean(abs(truth - np.nanmedian(truth, axis)), axis)
    spread, result = np.where(spread > 0, spread, 1), np.asarray(result, float)
    errors, entries = (result - truth) / spread, (result / spread).ravel()
    return Outcome(
        seconds=seconds,
        error=float(np.nanmean(abs(errors[scored]))),
        entries=entries[:: -(-entries.size // COMPARED_ENTRIES)].copy(),
        rounding=ROUNDING.get(truth.dtype, ROUNDING[np.dtype("float64")]),
    )


def _warm_up() -> None:
    """Import the package, and load or compile its usual kernels."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 3)) @ rng.normal(size=(3, 40)) + rng.laplace(size=(90, 40))
    gappy = np.where(rng.random(X.shape) < 0.1, np.nan, X)
    for given in (X, gappy, gappy.astype("f4")):
        _measure(given, "3")
    _measure(scipy.sparse.csr_array(np.nan_to_num(gappy)), "3")
    _measure(pd.DataFrame(gappy[:, :5], pd.date_range("2020", periods=len(X))), "fill")


def _serve(tree: Path, pipe: Connection) -> None:
    sys.path.insert(0, str(tree))
    warnings.simplefilter("ignore")
    import distl1

    if not Path(distl1.__file__).is_relative_to(tree):
        raise ImportError(f"found distl1 at {distl1.__file__}, and not in {tree}")
    _warm_up()
    pipe.send("ready")
    while True:
        name, task = pipe.recv()
        X = _load(name)
        pipe.send("loaded")
        try:
            with numba.core.event.install_recorder("numba:compile") as compilations:
                outcome = _measure(X, task)
            pipe.send(tuple(outcome._replace(compiled=bool(compilations.buffer))))
        except Exception as error:
            pipe.send(tuple(Outcome(np.nan, failure=f"{type(error).__name__}: {error}")))


@lru_cache(maxsize=1)
def _load(name: str) -> Any:
    return DATA_SETS[name]()


class Side:
    """One version of the package, in a process that is replaced if a case takes too long."""

    def __init__(self, tree: Path, cap: float) -> None:
        self._tree, self._cap = tree, cap
        self._process: Any = None

    def run(self, name: str, task: str) -> Outcome:
        outcome = self._run_once(name, task)
        return self._run_once(name, task) if outcome.compiled else outcome

    def _run_once(self, name: str, task: str) -> Outcome:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self._pipe, theirs = context.Pipe()
            self._process = context.Process(target=_serve, args=(self._tree, theirs))
            self._process.start()
            theirs.close()
            self._pipe.recv()
        self._pipe.send((name, task))
        self._pipe.recv()
        try:
            if self._pipe.poll(self._cap):
                return Outcome(*self._pipe.recv())
            outcome = Outcome(np.inf)
        except EOFError:
            outcome = Outcome(np.nan, failure="its process died")
        self.close()
        return outcome

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.join()
            self._process = None


def unpacked(revision: str, cache_folder: Path) -> Path:
    """The package at a revision. The folder stays, so its kernels are compiled only once."""
    git = ["git", "-C", str(ROOT)]
    commit = subprocess.check_output([*git, "rev-parse", "--verify", f"{revision}^{{commit}}"])
    tree = cache_folder.resolve() / commit.decode().strip()
    if not tree.exists():
        cache_folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=cache_folder))
        archive = subprocess.check_output([*git, "archive", tree.name, "distl1"])
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(draft, filter="data")
        draft.rename(tree)
    return tree


def _is_slower(old: Outcome, new: Outcome) -> bool:
    return new.seconds > max(SLOWER * old.seconds, old.seconds + LEAST_SECONDS)


def compare(sides: list[Side], name: str, task: str) -> tuple[Outcome, Outcome, int]:
    """Each side's outcome with its best time, and the number of runs."""
    old, new = (side.run(name, task) for side in sides)
    runs = 1
    while runs <= REPEATS and _is_slower(old, new) and np.isfinite(new.seconds):
        old, new = (
            best._replace(seconds=min(best.seconds, side.run(name, task).seconds))
            for side, best in zip(sides, (old, new), strict=True)
        )
        runs += 1
    return old, new, runs


def findings(old: Outcome, new: Outcome, cap: float) -> list[str]:
    found = []
    for side, outcome in (("the release", old), ("the checkout", new)):
        if outcome.failure:
            found.append(f"FAILED in {side}: {outcome.failure}")
        elif outcome.entries is None:
            found.append(f"CAPPED: {side} took over {cap:g} s, so nothing is compared")
    if old.entries is None or new.entries is None:
        return found
    if _is_slower(old, new):
        found.append(f"SLOWER {new.seconds / old.seconds:.2f}x")
    if new.error > LESS_ACCURATE * old.error + new.rounding:
        found.append(f"LESS ACCURATE {new.error / old.error:.3f}x")
    if moved := np.count_nonzero(np.isnan(old.entries) != np.isnan(new.entries)):
        found.append(f"DIFFERS in whether {moved} entries are NaN")
    if (change := np.nanmax(abs(old.entries - new.entries), initial=0)) > new.rounding:
        found.append(f"DIFFERS by up to {change:.2g} spreads")
    return found


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"data sets: {' '.join(DATA_SETS)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    add = parser.add_argument
    add("--data", nargs="+", default=[], metavar="NAME", help="kinds or names, such as series bfi")
    add("--skip", nargs="+", default=[], metavar="NAME", help="kinds or names to leave out")
    add("--task", nargs="+", default=TASKS, choices=TASKS, help="ranks, and fill")
    add("--against", default=LAST_RELEASE, metavar="REV", help="default: the last release")
    add("--checkout", metavar="REV", help="a revision in place of the working tree")
    add("--cap", type=float, default=60, metavar="SECONDS", help="for one run of one case (60)")
    add("--cache", type=Path, default=cache_home / "distl1", help="where revisions are unpacked")
    arguments = parser.parse_args()
    known = {word for name in DATA_SETS for word in _words(name)}
    if unknown := {*arguments.data, *arguments.skip} - known:
        parser.error(f"no data set is called {', '.join(sorted(unknown))}: see --help")
    if not DATA.is_dir():
        parser.error(f"the data sets are not in {DATA}: name their folder in DISTL1_DATA")
    return arguments


def _words(name: str) -> set[str]:
    return {name, *name.split("/")}


def _shorter_side(X: Any) -> int:
    return min(X.shape[0], int(np.prod(X.shape[1:])))


def main() -> int:
    given = _arguments()
    trees = [
        unpacked(revision, given.cache) if revision else ROOT
        for revision in (given.against, given.checkout)
    ]
    names = [
        name
        for name in DATA_SETS
        if (not given.data or _words(name) & {*given.data}) and not _words(name) & {*given.skip}
    ]
    print(f"old: {given.against}, new: {given.checkout or 'the working tree'}")
    print(f"{'case':<28}{'old s':>8}{'new s':>8} runs{'old error':>11}{'new error':>11}")
    listed, ratios, count = [], [], 0
    with contextlib.ExitStack() as stack:
        sides = [Side(tree, given.cap) for tree in trees]
        for side in sides:
            stack.callback(side.close)
        for name in names:
            most = _shorter_side(_load(name))
            for task in (it for it in given.task if it == "fill" or int(it) <= most):
                old, new, runs = compare(sides, name, task)
                case, found = f"{name} {task}", "; ".join(findings(old, new, given.cap))
                times = f"{old.seconds:8.2f}{new.seconds:8.2f}{runs:5}"
                print(f"{case:<28}{times}{old.error:11.4g}{new.error:11.4g}  {found}", flush=True)
                listed += [f"  {case}: {found}"] * bool(found)
                ratios += [new.seconds / old.seconds] * bool(np.isfinite(old.seconds + new.seconds))
                count += 1
    if ratios:
        mean = np.exp(np.mean(np.log(ratios)))
        print(f"\nnew time over old, as the geometric mean of {len(ratios)} cases: {mean:.2f}")
    print(f"{len(listed)} of {count} cases are listed", *listed, sep="\n")
    return int(bool(listed))


if __name__ == "__main__":
    sys.exit(main())
