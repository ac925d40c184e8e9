"""The sparse kernels against the dense ones, which are tested against NumPy."""

import numpy as np
import pytest

from distl1.core.sparse_lines import SparseLines, compressed
from distl1.kernels import irls, median, sparse_irls, sparse_median, sparse_summaries, summaries

LINES, LENGTH = 70, 700


def problem(k, weighted=True):
    """Lines from empty to full, with zeros among their entries. Every third is far from its fit."""
    rng = np.random.default_rng(k)
    values = rng.standard_t(2, (LINES, LENGTH)).round(1)
    values[::3] *= 100
    values[rng.random(values.shape) > np.linspace(0, 1, LINES)[:, None] ** 4] = np.nan
    weights = rng.uniform(0.5, 2, values.shape) if weighted else None
    return values, weights, 0.1 * rng.standard_normal((k, LINES)), rng.standard_normal((k, LENGTH))


def reweighting(fixed, cap=np.inf):
    free = max(len(fixed) - 1, 1)
    return irls.Reweighting(
        eps=0.5,
        cutoff=4.0,
        rescale_above=2.0,
        weight_unit=2.0,
        components=np.arange(free),
        norms=np.linalg.norm(fixed[:free], axis=1),
        ridge=np.full(free, 0.01),
        precision=0.01 * np.eye(free),
        mean=np.ones(free),
        stride=7,
        leverage_cap=cap,
        rank=free,
        thin_below=20.0,
    )


def assert_alike(sparse, dense, tolerance):
    for name, found, expected in zip(dense._fields, sparse, dense, strict=True):
        order = np.sort if name == "sample" else np.asarray
        np.testing.assert_allclose(order(found), order(expected), tolerance, tolerance, name)


@pytest.mark.parametrize(("k", "weighted", "cap"), [(1, 0, np.inf), (5, 1, 2.0), (11, 0, 3.0)])
def test_each_kernel_gives_what_its_dense_twin_gives(k, weighted, cap):
    *dense, own, fixed = problem(k, weighted)
    sparse, how = compressed(*dense), reweighting(fixed, cap)
    by_line = np.asfortranarray(np.vstack([fixed, fixed]))[:k]
    stepped = sparse_irls.step(*sparse, 3, own, by_line, how)
    assert_alike(stepped, irls.step(*dense, 3, own, fixed, how), 1e-4)

    options = how.components, np.full(k, 0.1), (how.mean, how.precision), 4.0, 2.0, -0.5
    swept = sparse_median.sweep(*sparse, own, by_line, *options)
    assert_alike(swept, median.sweep(*dense, own, fixed, *options), 1e-9)

    assert_alike(sparse_summaries.count(*sparse), summaries.count(*dense), 1e-12)
    for stride in (1, 7, 5000):
        measured = sparse_summaries.measure(*sparse, 3, own, fixed, stride, 2.0)
        assert_alike(measured, summaries.measure(*dense, 3, own, fixed, stride, 2.0), 1e-12)
    np.testing.assert_allclose(
        sparse_summaries.clipped_product(*sparse, own, by_line, by_line, 2.0, 3.0),
        summaries.clipped_product(*dense, own, fixed, fixed, 2.0, 3.0),
        atol=1e-4,
    )


@pytest.mark.parametrize("k", [1, 5])
def test_a_lines_result_is_the_same_bits_wherever_the_panel_ends(k):
    *dense, own, fixed = problem(k)
    (values, weights), how = compressed(*dense), reweighting(fixed, 2.0)

    def results(lines):
        panel, part = (values[lines], weights[lines]), own[:, lines]
        return (
            *sparse_irls.step(*panel, lines.start, part, fixed, how),
            *sparse_median.sweep(*panel, part, fixed, how.components, np.zeros(k), None, 4.0, 2.0),
            *sparse_summaries.measure(*panel, lines.start, part, fixed, 7),
            sparse_summaries.clipped_product(*panel, part, fixed, fixed, 2.0),
        )

    whole = results(slice(0, LINES))
    for cut in range(1, LINES, 3):
        parts = results(slice(0, cut)), results(slice(cut, LINES))
        for expected, *halves in zip(whole, *parts, strict=True):
            order = np.asarray if expected.shape[-1] == LINES else np.sort  # A sample has none.
            assert np.array_equal(order(np.concatenate(halves, axis=-1)), order(expected))


def test_sparse_lines_behave_as_the_array_that_they_stand_for():
    values, _, own, fixed = problem(2)
    lines, some = SparseLines.of(values), np.array([69, 0, 30, 30])
    same = np.testing.assert_array_equal
    same(lines.T.dense(), values.T)
    same(lines[some].dense(slice(5, 90)), values[some, 5:90])
    same(SparseLines.stacked([lines[:9], lines[9:9], lines[9:]]).dense(), values)
    same(lines.where(lines.data > 0).dense(), np.where(values > 0, values, np.nan))
    same(lines.at(some, some, np.nan), values[some, some])
    np.testing.assert_allclose(lines.fitted(own, fixed), (own.T @ fixed)[~np.isnan(values)])
