"""Learn the Gaussian by variational Bayes, after Ilin and Raiko (JMLR 2010).

Both factors have a learned prior, and each side's uncertainty enters the other's normal equations.
So the rank needs no search: it starts generous, and components that explain only noise die out.
"""

from collections.abc import Callable

import numpy as np

from distl1.impute.model import outliers
from distl1.impute.model.gaussian import Gaussian, Posterior, outer, posterior, traces

_LARGEST_RANK = 60
_MOST_MOMENTS = 2**22  # lines or features, times the rank squared
_CLIP = 3.0  # standard deviations, for the start
_NOISE_PRIOR = 4.0  # observations' worth of belief that a feature is as noisy as the others
_LEAST_NOISE = 1e-13  # of the variance: the normal equations hold no more digits
_DEAD = 1e-3  # a component's squared loadings over their uncertainty
_ROUNDS = (6, 60)
_SETTLED = 0.01  # the change of the log noise in a round


def learn_gaussian(
    values: np.ndarray,
    given: np.ndarray,
    tick: Callable[[], None],
    *,
    robust: bool,
    start: Gaussian | None = None,
    redundancy: float = 1.0,
) -> Gaussian:
    """`values` are standardised, and `given` their weights. `tick` is called in every round.

    If `robust`, the noise is heavy-tailed as `outliers` has it, and those get no weight. With a
    `redundancy`, so many lines count as one, and the features stay nearer the typical feature.
    """
    keep = given.any(axis=1)
    values, given = np.where(given > 0, values, 0.0)[keep], given[keep]
    model = start or _spectral_start(values, given)
    seen, scales, inliers = given > 0, np.ones((len(values), 1)), 1.0 * (given > 0)
    weights = outliers.first_weights(values) if robust else np.ones_like(values)
    noise, means = model.noise, np.column_stack([model.loadings, model.mean])
    features = Posterior(means, np.zeros((*means.shape, means.shape[1])))
    for round in range(_ROUNDS[1]):
        tick()
        precisions = given * weights / (scales * noise)
        lines = _line_posterior(precisions, values, features)

        residuals = values - lines.means @ features.means.T
        fitted = np.maximum(traces(lines.covariances, _moments(features)), 0)
        products = outer(lines.means)
        loading_variance = np.maximum(traces(products, features.covariances), 0)
        squares = given * (residuals**2 + fitted + loading_variance)
        if robust:
            scales = (
                outliers.line_scales(weights * squares / noise, inliers) if round > 2 else scales
            )
            scales /= np.exp(np.log(scales).mean())
            scores = outliers.left_out_scores(
                residuals, precisions * fitted, fitted, scales * noise + loading_variance
            )
            weights, inliers = (
                outliers.next_weights(weights, scores),
                seen * outliers.inlier_share(scores),
            )
        before, noise = (
            noise,
            _pooled((weights * squares / scales).sum(axis=0), inliers.sum(axis=0)),
        )

        precisions = given * weights / (redundancy * scales * noise)
        typical = features.means.mean(axis=0)
        uncertainty = np.einsum("nii->i", features.covariances) / len(noise)
        prior = 1 / (
            features.means.var(axis=0) + uncertainty + typical**2 / len(noise) ** 2 + _LEAST_NOISE
        )
        prior[-1] = min(prior[-1], 1.0)  # The features' medians need not be their means.
        products += lines.covariances
        features = posterior(precisions.T, values.T, lines.means, products, prior, typical)
        features = _without_dead(_whitened(features, lines))
        if round >= _ROUNDS[0] and abs(np.log(noise / before)).mean() < _SETTLED:
            break
    loading_variance = np.einsum("nii->n", features.covariances)
    loadings = np.ascontiguousarray(features.means[:, :-1])
    return Gaussian(
        mean=features.means[:, -1].copy(), loadings=loadings, noise=noise + loading_variance
    )


def first_rank(lines: int, features: int) -> int:
    most = int((_MOST_MOMENTS / max(lines, features)) ** 0.5)
    return max(min(_LARGEST_RANK, most, features - 1, lines - 1), 1)


def _spectral_start(values: np.ndarray, given: np.ndarray) -> Gaussian:
    """The leading directions of the clipped matrix, by subspace iteration."""
    (lines, features), seen = values.shape, given > 0
    rank = first_rank(lines, features)
    clipped = np.clip(values, -_CLIP, _CLIP)
    basis = np.random.default_rng(0).standard_normal((features, min(rank + 5, features)))
    for _ in range(3):
        basis = np.linalg.qr(clipped.T @ (clipped @ basis))[0]
    _, singular, turn = np.linalg.svd(clipped @ basis, full_matrices=False)
    loadings = (basis @ turn.T * singular)[:, :rank] / (np.sqrt(lines) * seen.mean())
    return Gaussian(mean=np.zeros(features), loadings=loadings, noise=np.full(features, 0.2))


def _moments(side: Posterior) -> np.ndarray:
    return outer(side.means) + side.covariances


def _line_posterior(precisions: np.ndarray, values: np.ndarray, features: Posterior) -> Posterior:
    """With a last coefficient that is exactly 1, for the features' offsets."""
    loadings, offsets = features.means[:, :-1], features.means[:, -1]
    found = posterior(precisions, values - offsets, loadings, _moments(features)[:, :-1, :-1], 1.0)
    # An offset and its loadings are uncertain together.
    shift = np.einsum(
        "nij,nj->ni", found.covariances, precisions @ features.covariances[:, :-1, -1]
    )
    return Posterior(
        means=np.column_stack([found.means - shift, np.ones(len(values))]),
        covariances=np.pad(found.covariances, ((0, 0), (0, 1), (0, 1))),
    )


def _pooled(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each feature's noise variance, drawn towards the features' median."""
    usual = np.median((squares / np.maximum(counts, 1e-9))[counts >= counts.max() / 100])
    return (squares + _NOISE_PRIOR * usual) / (counts + _NOISE_PRIOR) + _LEAST_NOISE


def _whitened(features: Posterior, lines: Posterior) -> Posterior:
    """The basis in which the lines' coefficients are standard normal and the loadings orthogonal.

    That is how the lines' prior is learned, and it speeds up convergence many times.
    """
    centre = lines.means.mean(axis=0)
    centred = lines.means[:, :-1] - centre[:-1]
    spread = centred.T @ centred / len(centred) + lines.covariances.mean(axis=0)[:-1, :-1]
    values, vectors = np.linalg.eigh(spread)
    root = vectors * np.sqrt(np.maximum(values, 0))
    _, turn = np.linalg.eigh(root.T @ _moments(features).mean(axis=0)[:-1, :-1] @ root)
    change = np.zeros((len(centre), len(centre)))
    change[:-1, :-1], change[:, -1] = root @ turn[:, ::-1], centre
    return Posterior(features.means @ change, change.T @ features.covariances @ change)


def _without_dead(features: Posterior) -> Posterior:
    alive = (features.means**2).sum(axis=0) > _DEAD * np.einsum("nii->i", features.covariances)
    alive[[0, -1]] = True
    if alive.all():
        return features
    return Posterior(features.means[:, alive], features.covariances[:, alive][:, :, alive])
