"""Hierarchical alternating least squares (Cichocki and Phan), with momentum until a step fails."""

import numpy as np

from distl1.core.panels import Engine
from distl1.lowrank.methods.balancing import each_block
from distl1.lowrank.methods.nonnegative.target import WORTHWHILE, Pair, Target

PATIENCE = 20  # rounds over which progress is judged
_PASSES = 6  # over the components of a block, while it is in cache
_DEAD = 1e-60  # the floor of a component's squared length, which is a divisor


def descend(engine: Engine, target: Target, U: np.ndarray, V: np.ndarray, rounds: int) -> Pair:
    ahead_u, ahead_v, distances, streak = U, V, [np.inf], 0
    while len(distances) <= rounds and _is_gaining(target, distances):
        new_u = _improved(engine, target, ahead_u, ahead_v)
        new_v = _improved(engine, target.T, ahead_v, new_u)
        distance = target.squared_distance(new_u, new_v)
        if streak and distance > distances[-1]:
            ahead_u, ahead_v, streak, distance = U, V, 0, distances[-1]
        else:
            streak += 1
            weight = streak / (streak + 3)
            ahead_u, ahead_v = new_u + weight * (new_u - U), new_v + weight * (new_v - V)
            U, V = new_u, new_v
        distances.append(distance)
    return U, V


def _is_gaining(target: Target, distances: list[float]) -> bool:
    now, before = distances[-1], distances[max(len(distances) - 1 - PATIENCE, 0)]
    return now > target.negligible and before >= now + WORTHWHILE * now + target.negligible


def _improved(engine: Engine, target: Target, U: np.ndarray, V: np.ndarray) -> np.ndarray:
    """U may start below zero. A component that is zero in V stays in U, and so can come back."""
    gram = V @ V.T
    energy = np.maximum(gram.diagonal(), _DEAD)[:, None]
    crossing, others = V @ target.B.T / energy, np.eye(len(U)) - gram / energy
    out = np.empty_like(U)

    def improve(at: slice) -> None:
        block, aim = U[:, at].copy(), crossing @ target.A[:, at]
        for j in list(range(len(block))) * _PASSES:
            np.maximum(aim[j] + np.dot(others[j], block), 0, out=block[j])
        out[:, at] = block

    each_block(engine, improve, U)
    return out
