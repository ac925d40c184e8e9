"""What distl1 is compared with. Each takes (X, rank) and returns its low-rank estimate."""

import contextlib
import io

import numpy as np
import pyrpca
import rpca
import scipy.sparse.linalg


def truncated_svd(X: np.ndarray, rank: int) -> np.ndarray:
    """Gaps, which it cannot handle, are filled with the mean."""
    gaps = np.isnan(X)
    filled = np.where(gaps, np.nanmean(X), X) if gaps.any() else X
    U, s, Vt = scipy.sparse.linalg.svds(filled, rank, random_state=0)
    return (U * s) @ Vt


def accelerated_projections(X: np.ndarray, rank: int) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()):
        model = rpca.RobustPCA(n_components=rank, verbose=False).fit(X)
    return model.low_rank_ + model.mean_


def principal_component_pursuit(X: np.ndarray, rank: int) -> np.ndarray:
    """It finds a rank of its own."""
    return pyrpca.rpca_pcp_ialm(X, 1 / np.sqrt(max(X.shape)), verbose=False)[0]


def regl1_alm(X: np.ndarray, rank: int, penalty: float = 1e-3, growth: float = 1.05) -> np.ndarray:
    """After Zheng et al., CVPR 2012: min |W (X - E)|_1 + penalty |V|_* with E = U V, U'U = I.

    An augmented Lagrangian, with one update of U, V and E for each of the multiplier.
    """
    seen = ~np.isnan(X)
    scale = np.nanmax(np.abs(X))
    M = np.nan_to_num(X / scale)
    E, Y, V = np.zeros_like(M), np.zeros_like(M), np.zeros((rank, M.shape[1]))
    mu, tolerance = 1e-6, 1e-8 * np.linalg.norm(M)
    for _ in range(5000):
        target = E + Y / mu
        left, _, right = np.linalg.svd(target @ V.T, full_matrices=False)
        U = left @ right
        left, s, right = np.linalg.svd(U.T @ target, full_matrices=False)
        V = (left * np.maximum(s - penalty / mu, 0)) @ right
        low_rank = U @ V
        free = low_rank - Y / mu
        E = free + seen * np.clip(M - free, -1 / mu, 1 / mu)
        gap = E - low_rank
        if V.any() and np.linalg.norm(gap) < tolerance:
            break
        Y += mu * gap
        mu = min(mu * growth, 1e20)
    return low_rank * scale
