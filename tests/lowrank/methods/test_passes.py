"""A long matrix is fitted on a sample and in a few passes, and as well as if it were whole."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import distl1
from distl1.core.options.model import Settings
from distl1.core.panels import fold_pairwise
from distl1.kernels import across, knots, median, tasks
from distl1.kernels.equations import Reweighting, move
from distl1.kernels.irls import step
from distl1.lowrank.methods import passes
from distl1.lowrank.methods.passes import sample, sweeps
from tests.problems import corrupted, error, with_a_rare_component

SHAPE = (12_000, 100)  # three blocks


@pytest.fixture(autouse=True)
def small_matrices_too(monkeypatch):
    monkeypatch.setattr(sample, "_FEWEST_ENTRIES", 0)


def in_passes(X, rank, **options):
    reports = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "are_quicker", lambda *_: True)
        fit = distl1.factorize(X, rank, progress=reports.append, **options)
    assert reports[-1].phase == "sweep" and reports[0].detail == "census"
    assert not any(it.phase == "anneal" and not it.detail for it in reports)
    return fit


def whole(X, rank, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(passes, "suit", lambda *_: False)
        return distl1.factorize(X, rank, **options)


def product(fit):
    return np.asarray(fit.reconstruct())


@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])
def test_exact_data_is_recovered_and_scored(turn):
    X, truth = corrupted(SHAPE, 3, missing=0.2)
    X[5000:5100] = truth[5000:5100] = np.nan
    X, truth = turn(X), turn(truth)
    with pytest.warns(distl1.InputWarning, match="100 of 12000"):
        fit = in_passes(X, 3)
    np.testing.assert_allclose(product(fit), truth, atol=1e-11)
    assert fit.converged
    residual = np.ma.masked_invalid(abs(X - truth))
    assert fit.objective == pytest.approx(residual.sum()) == fit.history[-1]
    np.testing.assert_allclose(fit.row_scores, residual.mean(axis=1).filled(np.nan), atol=1e-11)
    np.testing.assert_allclose(fit.column_scores, residual.mean(axis=0).filled(np.nan), atol=1e-11)
    np.testing.assert_array_equal(fit.row_counts, residual.count(axis=1))
    np.testing.assert_array_equal(fit.column_counts, residual.count(axis=0))
    np.testing.assert_allclose(fit.U.T @ fit.U, fit.V.T @ fit.V, atol=1e-8)


def test_lines_of_exact_data_stop_at_rounding(monkeypatch):
    X, truth = corrupted((8000, 1000), 3)
    stepped, real = [], tasks.irls_step

    def counting(panel, *arguments):
        stepped.append(panel.values.size)
        return real(panel, *arguments)

    monkeypatch.setattr(tasks, "irls_step", counting)
    np.testing.assert_allclose(product(in_passes(X, 3)), truth, atol=1e-12)
    assert sum(stepped) < 7 * X.size


@pytest.mark.parametrize("method", ["robust", "l1", "dc"])
def test_a_method_that_ends_on_sweeps_takes_passes_only_for_a_large_factor(method):
    settings = Settings(rank=5, method=method)
    assert passes.are_quicker((10**5, 100), settings) == (method == "robust")
    assert passes.are_quicker((10**7, 100), settings)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "l1"},
        {"loss": "huber"},
        {"center": "both", "ridge": 20.0},
        {"scale": "columns", "center": "columns"},
        {"nonnegative": True},
    ],
)
def test_noisy_data_is_fitted_as_well_as_whole(options):
    rng = np.random.default_rng(0)
    X, signed = corrupted(SHAPE, 3, missing=0.2, noise=0.1)
    truth = rng.gamma(1, 1, (SHAPE[0], 3)) @ rng.gamma(1, 1, (3, SHAPE[1]))
    units = 10 ** rng.uniform(0, 3, SHAPE[1]) if "scale" in options else 1
    X, W = (X - signed + truth) * units, rng.choice([0.5, 1, 2], SHAPE)
    ours, theirs = (way(X, 3, mask=W, **options) for way in (in_passes, whole))
    assert error(product(ours) / units, truth) < 1.07 * error(product(theirs) / units, truth)
    assert ours.objective == pytest.approx(np.nansum(W * abs(X - product(ours))))
    assert ours.objective < 1.003 * theirs.objective
    assert np.median(ours.outlier_threshold / theirs.outlier_threshold) == pytest.approx(1, 0.1)
    assert "nonnegative" not in options or min(ours.U.min(), ours.V.min()) >= 0


@pytest.mark.parametrize(("size", "noise", "limit"), [(1, 0, 1e-20), (3, 0.05, 1e-3)])
def test_the_full_data_shows_a_component_that_the_sample_lacks(size, noise, limit):
    rare = slice(7000, 7060)
    X, truth = with_a_rare_component(SHAPE, rare, size=size, noise=noise)
    fit = in_passes(X, 4)
    assert fit.converged
    assert error(product(fit)[rare], truth[rare]) < limit > error(product(fit), truth)


@pytest.mark.parametrize(("size", "seed"), [(2, 0), (0.3, 2)])
def test_a_component_in_600_of_120_000_rows_is_exact(size, seed):
    """In the first, a row lies far from the mean row. In the second, the sample's fit spends its
    spare component on a column.
    """
    rare = slice(7000, 7600)
    X, truth = with_a_rare_component((120_000, 40), rare, size=size, seed=seed)
    fitted = product(in_passes(X, 4))
    assert error(fitted[rare], truth[rare]) < 1e-20 > error(fitted, truth)


@pytest.mark.filterwarnings("ignore:the outliers lie in patches")
def test_passes_end_when_only_the_basis_still_changes(real_data):
    frames = np.load(real_data / "video" / "canoe.npz")["frames"]
    fit = in_passes(frames, 1, max_iter=20)
    assert fit.converged


def test_sorted_rows_rare_columns_thin_rows_and_empty_time_steps():
    X, truth = corrupted(SHAPE, 3, missing=0.2, outliers=0.05)
    order = np.argsort(truth[:, 0])
    X, truth = X[order], truth[order]
    X[:11_980, 3] = X[20:, 4] = X[:, 50] = X[100:200, 12:] = np.nan
    X[100:200, :3], X[100:200, 5:12] = truth[100:200, :3], truth[100:200, 5:12]
    truth[:, 50] = (truth[:, 49] + truth[:, 51]) / 2
    np.testing.assert_allclose(product(in_passes(X, 3, time="columns")), truth, atol=1e-6)


def test_the_rank_is_chosen_on_the_sample():
    X, truth = corrupted((90_000, 20), 2, missing=0.1, noise=0.05, outliers=0.02)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sample, "sample_entries", lambda *_: 0)
        fit = in_passes(X[:30_000], "auto")
    assert fit.rank == 2 and error(product(fit), truth[:30_000]) < 1e-3


@pytest.mark.filterwarnings("ignore::distl1.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["scattered", "tracks"])
def test_gaps_that_a_sample_cannot_bridge_have_the_matrix_fitted_whole(kind):
    X, _ = corrupted(SHAPE, 2, missing=0.8 if kind == "scattered" else 0)
    if kind == "tracks":
        X[abs(np.arange(100) - np.arange(len(X))[:, None] * 37 % 100) > 20] = np.nan
    np.testing.assert_array_equal(distl1.factorize(X, 2, max_iter=3).U, whole(X, 2, max_iter=3).U)


def test_long_lines_need_one_pass_after_some_runs_of_them_have_refined_the_sample():
    X, truth = corrupted((36_000, 320), 1, noise=0.1, missing=0.1)
    fit, counts = in_passes(X.astype("f4"), 1), (~np.isnan(X)).mean(axis=1)
    assert fit.phases.count("sweep") == 2  # The sample has one of its own.
    least_squares = 0.1**2 * sum(X.shape) / (0.9 * counts.sum() * 320) / np.mean(truth**2)
    assert error(product(fit), truth) < 1.25 * least_squares


@pytest.mark.filterwarnings("ignore::distl1.ConvergenceWarning")
@pytest.mark.parametrize(
    ("turn", "options"),
    [
        (np.asarray, {"max_iter": 12}),
        (np.transpose, {"max_iter": 2, "center": "both", "ridge": 3.0}),
        (np.abs, {"max_iter": 2, "nonnegative": True}),
    ],
    ids=["plain", "wide", "nonnegative"],
)
def test_dc_across_blocks_equals_dc_in_memory(turn, options):
    X = turn(corrupted((34_000, 20), 2, missing=0.2, noise=0.01)[0])
    ours, theirs = (way(X, 2, method="dc", **options) for way in (in_passes, whole))
    np.testing.assert_allclose(ours.U, theirs.U, rtol=0, atol=1e-10)
    np.testing.assert_allclose(ours.V, theirs.V, rtol=0, atol=1e-10)
    np.testing.assert_allclose(product(ours), product(theirs), rtol=0, atol=1e-10)
    np.testing.assert_allclose(ours.history, theirs.history, rtol=1e-12)


@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.0, 0.3, 50.0]))
def test_a_median_across_blocks_is_the_closed_form(seed, has_ties, ridge):
    rng = np.random.default_rng(seed)
    values = rng.standard_cauchy((600, 5)) * 10.0 ** rng.integers(-8, 8, 5)
    own, fixed, weights = rng.standard_normal((2, 600)), rng.standard_normal((2, 5)), None
    if has_ties:
        values, own, fixed = (np.round(it) for it in (values.clip(-9, 9), own, fixed))
    else:
        weights = rng.uniform(0.1, 2, values.shape)
    values[rng.random(values.shape) < [0, 0.3, 0.9, 0.997, 1]] = np.nan

    def gather(brackets, listed):
        parts = [slice(0, 17), slice(17, 400), slice(400, 600)]
        blocks = [(values[at], None if has_ties else weights[at], own[:, at]) for at in parts]
        found = (knots.gather(*block, fixed, 1, brackets, listed) for block in blocks)
        return fold_pairwise(knots.Knots.merged, found)

    with pytest.MonkeyPatch.context() as patch:  # So it takes several passes.
        patch.setattr(sweeps, "_BINS", (4, 4))
        patch.setattr(sweeps, "_ALL_LISTED", 0)
        found = sweeps.weighted_medians(gather, fixed[1], ridge * fixed[1], ridge, 1.0)
    options = np.array([1]), np.full(2, ridge)
    expected = median.sweep(values.T, None if has_ties else weights.T, fixed, own, *options)
    np.testing.assert_allclose(found, expected.coefficients[1], rtol=1e-9, atol=1e-12)


def test_equations_summed_over_blocks_give_the_step_of_whole_lines():
    rng = np.random.default_rng(0)
    values, weights = corrupted((3000, 37), 3, missing=0.3)[0], rng.uniform(0.5, 2, (3000, 37))
    own, fixed = rng.standard_normal((4, 3000)), rng.standard_normal((4, 37))
    how = Reweighting(
        eps=0.7,
        cutoff=9.0,
        rescale_above=np.inf,
        weight_unit=1.2,
        components=np.array([0, 1, 3]),
        norms=np.array([50.0, 60, 40]),
        ridge=np.full(3, 0.01),
        precision=0.1 * np.eye(3),
        mean=np.ones(3),
        stride=7,
        leverage_cap=2.0,
        rank=2,
    )
    eps, moved = np.full(37, how.eps), fixed.copy()
    sums = [
        across.sums(values[at], weights[at], at.start, own[:, at], fixed, 7, (how, eps))
        for at in (slice(0, 1100), slice(1100, 3000))
    ]
    equations = across.as_equations(sum(s.gram for s in sums), sum(s.gradient for s in sums), eps)
    move(equations, range(37), how, moved, np.empty(37))
    expected = step(values.T, weights.T, 0, fixed, own, how)
    np.testing.assert_allclose(moved, expected.coefficients, atol=1e-5)
    np.testing.assert_allclose(sum(s.objective for s in sums), expected.objective)


def test_lines_with_no_entry_to_spare_are_matched():
    X, _ = corrupted((8400, 3), 3, outliers=0)
    np.testing.assert_allclose(product(in_passes(X, 3)), X, atol=1e-9)


def test_an_annealing_that_is_cut_short_has_not_converged():
    with pytest.warns(distl1.ConvergenceWarning):
        fit = in_passes(corrupted(SHAPE, 2)[0], 2, max_iter=2)
    assert fit.phases == ("anneal", "sweep")
