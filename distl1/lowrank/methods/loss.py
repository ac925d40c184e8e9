"""The loss on which a fit ends. The annealing before it only has to find the right basin."""

import math
from typing import NamedTuple


class Loss(NamedTuple):
    """Huber's: squared up to the knee and absolute beyond. Without a knee it is L1.

    Its sizes count in `noise`, the robust standard deviation of the residuals.
    """

    knee: float = 0.0
    gross: float = math.inf  # an entry this far off keeps half of its weight in the last steps

    def final_eps(self, noise: float) -> float:
        """IRLS at this eps minimises the loss. If it is 0, sweeps of the closed form end a fit."""
        return self.knee * noise

    def narrowed(self, share: float) -> "Loss":
        return Loss(knee=share * self.knee, gross=share * self.gross)

    def cutoff(self, noise: float) -> float:
        return self.gross * noise if noise else math.inf


L1 = Loss()
