"""From the non-centred form of a hierarchy to the centred one (Papaspiliopoulos and others, 2007).

Where the data fix the products of a scale and its standardised effects, the posterior is a thin,
curved sheet, which those products make flat. The target says which products the data see.
"""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.proposal import mixture
from jmmc._sampling.proposal.coordinates import Sample, few


class Centring(NamedTuple):
    """Each field has a row for each scale, which multiplies its effects."""

    scales: Any  # picks the scale's coordinate, which is no effect
    is_logit: Any  # whether that is the scale's logit, and not its logarithm
    powers: Any  # of the scale, for each coordinate

    @classmethod
    def identity(cls, d: int) -> "Centring":
        """It is empty, and compiles to nothing."""
        return cls(np.zeros((0, d)), np.zeros(0), np.zeros((0, d)))

    @classmethod
    def candidates(cls, sample: Sample) -> list["Centring"]:
        """Each scale in turn is used, if that makes the points likelier under one Student t."""
        points = few(sample.points)
        whole = sample.hierarchies or cls.identity(points.shape[1])
        best = whole.idle()
        for i, powers in enumerate(whole.powers):
            centred = best._replace(powers=best.powers.copy())
            centred.powers[i] = powers
            best = max(best, centred, key=lambda each: each._likelihood(points))
        return [best]

    def idle(self) -> "Centring":
        """The identity, in these shapes."""
        return self._replace(powers=np.zeros_like(self.powers))

    def forward(self, x: Any) -> Any:
        return x * x.__array_namespace__().exp(self._logs(x)) if len(self.powers) else x

    def inverse(self, y: Any) -> Any:
        return y * y.__array_namespace__().exp(-self._logs(y)) if len(self.powers) else y

    def log_jacobian(self, x: Any, y: Any) -> Any:
        return self._logs(x).sum(-1) if len(self.powers) else 0.0

    def _logs(self, x: Any) -> Any:
        u = x @ self.scales.T
        return (u - self.is_logit * x.__array_namespace__().logaddexp(u, 0.0)) @ self.powers

    def _likelihood(self, x: np.ndarray) -> float:
        y = self.forward(x)
        return float((mixture.single(y).log_density(y) + self.log_jacobian(x, y)).mean())
