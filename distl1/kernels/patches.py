"""Belief propagation (max-sum) on a field of two states: each entry is in a patch, or is not.

`evidence` is the log odds of a patch that each entry gives alone. A border between two neighbours
has a cost. The message along a chain is then m[i + 1] = clip(m[i] + evidence[i], -cost, cost).
"""

import numpy as np

from distl1.kernels.jit import compiled, inner


@inner
def _add_messages(evidence: np.ndarray, costs: np.ndarray, out: np.ndarray, m: np.ndarray) -> None:
    """Set `out` to what each entry hears from above and below. costs[i] lies above row i."""
    rows, columns = evidence.shape
    m[:columns] = 0
    for i in range(rows):
        own, cost, heard = evidence[i], costs[i + 1], out[i]
        for j in range(columns):
            heard[j] = m[j]
            m[j] = min(max(m[j] + own[j], -cost[j]), cost[j])
    m[:columns] = 0
    for i in range(rows - 1, -1, -1):
        own, cost, heard = evidence[i], costs[i], out[i]
        for j in range(columns):
            heard[j] += m[j]
            m[j] = min(max(m[j] + own[j], -cost[j]), cost[j])


@inner
def _set_costs(z: np.ndarray, border: np.float32, contrast: np.float32, out: np.ndarray) -> None:
    """A border is cheap where the residual jumps."""
    for i in range(1, len(z)):
        above, below, cost = z[i - 1], z[i], out[i]
        for j in range(len(cost)):
            jump = contrast * (below[j] - above[j])
            cost[j] = border / (np.float32(1) + jump * jump)


@inner
def _turned_sum(base: np.ndarray, across: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = base[i, j] + across[j, i]


@compiled
def along_columns(evidence: np.ndarray, border: np.float32) -> np.ndarray:
    """What each entry hears from the others in its column. On a chain that is exact."""
    rows, columns = evidence.shape
    costs, heard = np.full((rows + 1, columns), border, np.float32), np.empty_like(evidence)
    _add_messages(evidence, costs, heard, np.empty(columns, np.float32))
    return heard


@compiled
def in_pictures(
    evidence: np.ndarray, z: np.ndarray, border: np.float32, contrast: np.float32, sweeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each picture's patches, and their cost: the borders, and the evidence outside them."""
    count, height, width = evidence.shape
    patches, total = np.empty(evidence.shape, np.bool_), np.zeros(count)
    down, across = (
        np.zeros((height + 1, width), np.float32),
        np.zeros((width + 1, height), np.float32),
    )
    belief, heard = np.empty((height, width), np.float32), np.empty((height, width), np.float32)
    turned, heard_turned = np.empty_like(belief.T.copy()), np.empty_like(belief.T.copy())
    m = np.empty(max(height, width), np.float32)
    for index in range(count):
        own, own_turned = evidence[index], evidence[index].T.copy()
        _set_costs(z[index], border, contrast, down)
        _set_costs(z[index].T.copy(), border, contrast, across)
        for sweep in range(sweeps):
            _add_messages(belief if sweep else own, down, heard, m)
            _turned_sum(own_turned, heard, turned)
            _add_messages(turned, across, heard_turned, m)
            _turned_sum(own, heard_turned, belief)
        found, cost = patches[index], np.float32(0)
        for i in range(height):
            for j in range(width):
                found[i, j] = belief[i, j] + heard[i, j] > 0
                cost += np.float32(0) if found[i, j] else own[i, j]
        for i in range(1, height):
            for j in range(width):
                cost += down[i, j] * (found[i, j] != found[i - 1, j])
        for i in range(height):
            for j in range(1, width):
                if found[i, j] != found[i, j - 1]:
                    cost += across[j, i]
        total[index] = cost
    return patches, total
