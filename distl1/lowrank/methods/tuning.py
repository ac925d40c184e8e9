"""Every constant that steers the annealing and the rejection of outliers.

Each names the kind of data that needs it: a family in benchmarks/families.py. To see what a rule
is worth, benchmarks/ablation.py switches it off.
"""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Tuning:
    # The start

    # Passing object: one iteration leaves the occlusion in the start.
    power_iterations: int = 2
    # The large matrix of benchmarks/sparse_input.py: below this share of observed entries, there
    # are more power iterations and their sketch is scaled up. Long tail: the prior weights lines by
    # their counts.
    mostly_gaps: float = 0.125
    # Spare rank: the first nuclear-norm weight, over the clipped matrix's largest singular value.
    first_penalty: float = 0.2
    # Wide border: its cap, over the spectral norm of random signs. Above it weak components never
    # enter.
    penalty_cap: float = 0.7
    # Passing object: first residuals below this share of the data's scale mean a dominant
    # background. The cap is then lifted.
    background: float = 0.125

    # The pace

    # The rate is this times sqrt(observations per line - rank), as thin lines are easily misled.
    rate_per_root_observation: float = 0.03
    # Banded, for the lower end. The upper keeps `patience` and `overdue` at tens of rounds on
    # lines of millions, which no family has.
    rate_limits: tuple[float, float] = (0.02, 0.5)
    # Dinosaur: slow down if lines overlap only with their neighbours.
    heeds_isolation: bool = True
    # eps jumps down to this many times the noise.
    headroom: float = 3.0
    # Brief light: a jump also keeps eps above `headroom` times the longest step of any line.
    waits_for_slowest_line: bool = True
    # Giraffe under l1: eps stays above this share of the noise, where IRLS still makes progress.
    least_eps: float = 0.01
    # Rows x 1000: strong components too keep a penalty, which falls with eps.
    penalises_strong: bool = True
    # Thin, spare rank: a line below this share of the mean count gets less of the penalty, or it
    # would lag near zero until a spare component took its entries.
    thin_share: float = 0.2
    # Large offset: the largest ridge, relative to a unit Gram matrix, that a component recovers
    # from.
    heaviest_ridge: float = 1.0
    # Wild rows, dinosaur: the largest weight of Nesterov's momentum.
    momentum: float = 0.93
    # Wild rows: momentum starts after this number times the rate of rounds without a jump.
    calm_rounds: float = 30.0

    # The noise

    # 55% outliers: the noise's median is at most this many lower quartiles of |r| (2.1 if
    # Gaussian).
    medians_per_quartile: float = 3.0
    # Narrow border: the noise is at least this share of the median, as many entries may be exact.
    least_noise: float = 1e-3

    # The end

    # Rows x 100: eps must be below this share of the noise.
    final_eps: float = 0.75
    # 60% outliers: if most entries are outliers, also below this share of the data's scale.
    final_eps_among_outliers: float = 0.15
    # 55% outliers: a round that shrinks the noise by this factor is not the last.
    noise_drop: float = 0.9
    # Wild rows: a rising objective counts as progress for patience / rate rounds.
    patience: float = 20.0
    # Dinosaur: the floor on the rate in the stopping threshold.
    least_rate_for_gain: float = 0.15
    # Wide border: sweeps judge their gain by at least this share of the noisy lines' residuals.
    spread_share: float = 0.25

    # Outliers

    # Dinosaur: residuals beyond so many medians, and beyond `headroom` times eps, are rejected.
    gross: float = 30.0
    # Large noisy rows: a line whose residuals are mostly beyond so many medians gets its own scale.
    rescale_above: float = 3.0
    # Rows x 100: the influence of an entry is capped at this many times the mean leverage.
    leverage_cap: float = 4.0
    # Brief light: a line is solved again if its rejections exceed chance by so many sigmas.
    readmit_sigmas: float = 3.0
    # Rare component: or if it rejects most entries whose leverage is this many times the mean.
    high_leverage: float = 10.0

    # The prior

    # Thin lines, decaying spectrum: the prior's weight, over the spectral norm of the noise.
    prior_strength: float = 0.45
    # All lines thin: the weight falls with the spare entries, to this times the share of gaps.
    least_prior: float = 0.3
    # Clusters: the factor on the weight in a restart, whose first residuals are signal.
    restart_prior: float = 0.5

    # The restart

    # Clusters: it is due if the median residual is above this share of the median |x|,
    unexplained: float = 0.5
    # Spots: or if the fit's root mean square is above so many median |x|.
    oversized: float = 4.0
    # Rare component: or if mostly unexplained lines hold this share of the weakest component.
    missed_share: float = 0.1
    # Spots: the first annealing is also judged after overdue / rate rounds.
    overdue: float = 40.0
    # Rare outliers: there is no restart unless this share of the entries was rejected.
    fewest_rejected: float = 0.002
    # Outliers alone: the second annealing must leave fewer than this share of them unexplained.
    clearly_fewer: float = 0.7
