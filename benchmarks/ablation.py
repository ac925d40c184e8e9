"""What each rule of the default is worth: python benchmarks/ablation.py

Switches the rules off one at a time and fits every family again. Prints the family whose error
rises most (geometric mean over its seeds) and the one whose iterations do.
"""

from dataclasses import fields, replace
from functools import cache
from multiprocessing import Pool
from typing import Any

import numpy as np
from experiments import error
from families import FAMILIES
from threadpoolctl import threadpool_limits

from distl1.core.in_memory import ArrayEngine
from distl1.lowrank.methods.fitting import METHODS, states
from distl1.lowrank.methods.problem import Problem
from distl1.lowrank.methods.survey import survey
from distl1.lowrank.methods.tuning import Tuning

EXACT, MAX_ITER, NOTABLE = 1e-20, 800, 1.15
OFF: list[tuple[str, Any]] = [
    ("power_iterations", 1),
    ("mostly_gaps", 0.0),
    ("first_penalty", 0.0),
    ("penalty_cap", np.inf),
    ("background", 0.0),
    ("rate_per_root_observation", np.inf),
    ("rate_limits", (1e-9, 0.5)),
    ("rate_limits", (0.02, np.inf)),
    ("heeds_isolation", False),
    ("headroom", 1.0),
    ("waits_for_slowest_line", False),
    ("least_eps", 0.0),
    ("penalises_strong", False),
    ("thin_share", 0.0),
    ("heaviest_ridge", 1e30),
    ("momentum", 0.0),
    ("calm_rounds", 0.0),
    ("medians_per_quartile", 1e30),
    ("least_noise", 0.0),
    ("final_eps", np.inf),
    ("final_eps_among_outliers", np.inf),
    ("noise_drop", 0.0),
    ("patience", 0.0),
    ("least_rate_for_gain", 0.0),
    ("spread_share", 0.0),
    ("gross", np.inf),
    ("rescale_above", np.inf),
    ("leverage_cap", np.inf),
    ("readmit_sigmas", np.inf),
    ("high_leverage", np.inf),
    ("prior_strength", 0.0),
    ("least_prior", 0.0),
    ("restart_prior", 1.0),
    ("unexplained", np.inf),
    ("oversized", np.inf),
    ("missed_share", np.inf),
    ("overdue", 1e9),
    ("fewest_rejected", 0.0),
    ("clearly_fewer", np.inf),
]


@cache
def prepared(name: str, seed: int) -> tuple[ArrayEngine, np.ndarray]:
    X, truth = FAMILIES[name].make(seed)
    return ArrayEngine(X), truth


def outcome(name: str, changes: dict[str, Any]) -> tuple[float, float]:
    """A family's mean log error and mean iterations."""
    family = FAMILIES[name]
    method = METHODS[family.method]
    method = replace(method, tuning=replace(method.tuning, **changes), max_iter=MAX_ITER)
    runs = []
    for seed in range(family.seeds):
        engine, truth = prepared(name, seed)
        problem = Problem(
            engine=engine,
            survey=survey(engine),
            method=method,
            rank=family.rank,
            centered=family.centered,
        )
        *_, state = states(problem)
        runs.append((np.log(max(error(state.factors.product(), truth), EXACT)), len(state.history)))
    return tuple(np.mean(runs, axis=0))


def outcomes(changes: dict[str, Any]) -> np.ndarray:
    with threadpool_limits(1):
        return np.array([outcome(name, changes) for name in FAMILIES])


def worst(ratios: np.ndarray) -> str:
    name, ratio = list(FAMILIES)[ratios.argmax()], ratios.max()
    return f"{ratio:.2g} ({name})" if ratio >= NOTABLE else ""


def main() -> None:
    if untried := {field.name for field in fields(Tuning)} - set(dict(OFF)):
        raise SystemExit(f"say how to switch off: {', '.join(untried)}")
    print("| Constant | Set to | Error, times | Iterations, times |\n|---|---|---|---|")
    with Pool() as pool:
        results = pool.imap(outcomes, [{}, *({name: value} for name, value in OFF)])
        default = next(results)
        for (name, value), found in zip(OFF, results, strict=True):
            errors, iterations = np.exp(found[:, 0] - default[:, 0]), found[:, 1] / default[:, 1]
            print(f"| `{name}` | {value} | {worst(errors)} | {worst(iterations)} |", flush=True)


if __name__ == "__main__":
    main()
