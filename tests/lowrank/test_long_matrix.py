"""A fit in passes: any chunks and workers, a factor that stays in the store, stops and resumes."""

import gc
import pickle
import shutil

import cloudpickle
import dask.array as da
import numpy as np
import pytest

import distl1
from distl1.core import blocks
from distl1.execution.cluster import connect
from distl1.execution.cluster_engine import ClusterEngine
from distl1.lowrank.methods import passes
from distl1.lowrank.methods.passes import sample
from distl1.storage import locations
from tests.helpers import assert_same_fit, files_in, interrupt, resume, run, store
from tests.problems import with_a_rare_component

X = with_a_rare_component((36_000, 40), slice(9000, 9040), noise=0.01)[0].astype("f4")
W = np.where(np.arange(len(X))[:, None] // 1000 == 20, 0.5, np.ones_like(X))
MODEL = {"rank": 4, "center": "columns"}


@pytest.fixture(autouse=True, scope="module")
def as_if_it_were_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sample, "_FEWEST_ENTRIES", 0)
        patch.setattr(passes, "are_quicker", lambda *_: True)
        patch.setattr(blocks, "SMALL_FACTOR", 0)
        yield


@pytest.fixture(scope="module")
def client():
    with connect(workers=2, memory_limit="1GiB") as client:
        yield client


@pytest.fixture(scope="module")
def expected(as_if_it_were_large):
    return distl1.factorize(X, mask=W, **MODEL)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    return store(tmp_path_factory.mktemp("long") / "X.zarr", X, (3000, 40), W)


def test_chunks_and_workers_change_nothing_and_nothing_is_staged(expected, stored, client, out):
    reports = []
    fit = distl1.factorize(stored, client=client, output=out, progress=reports.append, **MODEL)
    assert_same_fit(fit, expected)
    assert "staging" not in {report.phase for report in reports}
    assert not [path for path in out.iterdir() if path.name.startswith(".")]


@pytest.mark.parametrize("form", ["tiles", "wide", "lazy"])
def test_other_forms_give_the_same_fit(form, expected, tmp_path):
    scratch = tmp_path / "scratch"
    if form == "wide":
        source = store(tmp_path / "X", X.T, (40, 777), W.T)
        fit = distl1.factorize(source, 4, center="rows", scratch=scratch)
    else:
        source = (
            store(tmp_path / "X", X, (9999, 7), W) if form == "tiles" else da.from_array(X, 5000)
        )
        fit = distl1.factorize(source, mask=W if form == "lazy" else None, scratch=scratch, **MODEL)
    view = fit.reconstruct().T if form == "wide" else fit.reconstruct()
    del fit
    gc.collect()
    np.testing.assert_allclose(view, expected.reconstruct(), atol=1e-5 * (form == "wide"))
    del view  # It kept the blocks in the scratch folder alive.
    gc.collect()
    assert not list(scratch.iterdir())


def test_workers_that_do_not_see_the_output_leave_the_factor_with_the_driver(
    expected, stored, client, out, monkeypatch
):
    monkeypatch.setattr(ClusterEngine, "all_see", lambda *_: False)
    fit = distl1.factorize(stored, client=client, output=out, **MODEL)
    view = distl1.load(out).reconstruct()
    shutil.rmtree(out)
    assert_same_fit(fit, expected)
    assert client.compute(fit.reconstruct()).result().shape == X.shape
    with pytest.raises(distl1.JobError, match=r"worker .* cannot read the long factor"):
        client.compute(view).result()


def test_a_view_that_was_sent_away_outlives_its_fit(expected, stored, tmp_path):
    sent = cloudpickle.dumps(distl1.factorize(stored, scratch=tmp_path, **MODEL).reconstruct())
    gc.collect()
    np.testing.assert_array_equal(pickle.loads(sent), expected.reconstruct())


def test_the_scratch_takes_a_factor_that_the_output_has_no_room_for(
    stored, out, tmp_path, monkeypatch
):
    monkeypatch.setattr(locations, "free_space", lambda place: 10**9 * ("roomy" in place))
    options = {"rank": 2, "method": "dc", "after": 1, "output": out}
    with pytest.raises(distl1.InputError, match=r"the long factor needs .* `scratch`"):
        interrupt(stored, **options)
    interrupt(stored, scratch=tmp_path / "roomy", **options)
    assert list(tmp_path.glob("roomy/*.lines/*/0"))


def test_bad_input_leaves_a_result_as_it_was(expected, out):
    expected.save(out)
    before = files_in(out)
    with pytest.raises(distl1.InputError, match="nothing is observed"):
        distl1.factorize(X * np.nan, 2, output=out, overwrite=True)
    assert files_in(out) == before


def test_only_what_is_used_is_read(expected, stored, out, tmp_path, capsys):
    fit = distl1.factorize(stored, output=out, **MODEL)
    fit.save(tmp_path / "copy")
    kept = pickle.loads(pickle.dumps(fit))
    assert fit._repr_html_().partition("Worst")[2] == expected._repr_html_().partition("Worst")[2]
    (out / "U/c/1/0").unlink()

    fit = distl1.load(out)
    assert fit.summary()["observed"] == np.count_nonzero(~np.isnan(X))
    assert run(capsys, "info", out)[0] == 0
    np.testing.assert_array_equal(fit.V, expected.V)
    np.testing.assert_allclose(fit.predict([7, 2], 3), expected.predict([7, 2], 3))
    with pytest.raises(distl1.JobError, match="U fails its checksum"):
        _ = fit.U
    for whole in (kept, distl1.load(tmp_path / "copy")):
        assert type(whole.U) is type(whole.row_scores) is np.ndarray
        np.testing.assert_array_equal(whole.U, expected.U)
        np.testing.assert_array_equal(whole.repair(), expected.repair())
    whole.save(tmp_path / "copy", overwrite=True)
    assert_same_fit(distl1.load(tmp_path / "copy"), expected)


def test_it_resumes_after_any_stage_even_elsewhere(expected, stored, client, tmp_path):
    total = len(expected.history)
    first_pass = next(i for i in range(total) if expected.phases[i:].count("anneal") == 0) + 1
    for after in {3, *range(first_pass, total + 1)}:
        interrupt(stored, after=after, output=tmp_path / "there", **MODEL)
        out = shutil.move(tmp_path / "there", tmp_path / str(after))
        fit, iterations = resume(stored, output=out, client=after == total - 1 and client, **MODEL)
        assert iterations == list(range(after + 1, total + 1))
        assert_same_fit(fit, expected)


def test_a_resume_notices_other_data_and_damage(stored, out, tmp_path):
    options = {"rank": 2, "method": "dc", "max_iter": 2, "output": out}
    interrupt(stored, after=1, **options)
    for changed in (X + (np.arange(X.size).reshape(X.shape) == 99_999), X[::-1]):
        with pytest.raises(distl1.InputError, match=r"the data .* differs"):
            resume(changed.astype("f4"), mask=W, **options)
    with pytest.raises(distl1.InputError, match=r"the data .* differs"):
        resume(X, mask=W[::-1], **options)
    for block in out.glob(".lines/*/1"):
        block.write_bytes(block.read_bytes()[8:])
    with pytest.raises(distl1.JobError, match=r"block 1 is damaged.*overwrite=True"):
        resume(stored, **options)


def test_a_fit_that_was_begun_whole_goes_on_whole(stored, out):
    options = {"rank": 2, "method": "dc", "max_iter": 2, "output": out}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "suit", lambda *_: False)
        interrupt(stored, after=1, **options)
    with pytest.warns(distl1.ConvergenceWarning):
        assert resume(stored, **options)[1] == [2]


@pytest.mark.parametrize(
    "key", [slice(None), slice(3, 19), slice(9, 9), slice(2, 20, 7), 7, -1, [21, 0, 9, 0], []]
)
def test_lazy_lines_index_like_an_array(key):
    array = np.arange(66).reshape(3, 22)
    lazy = blocks.LazyLines(array.shape, 4, lambda block: array[:, 4 * block :][:, :4])
    key = np.array(key, int) if isinstance(key, list) else key
    for leading in (slice(None), 1, slice(2)):
        np.testing.assert_array_equal(lazy[leading, key], array[leading, key], strict=True)
