"""Each coordinate on the scale, between its own and its exponential, that is most nearly Gaussian.

Positive parameters are sampled as logarithms, but rates enter equations as they are. So what the
data fix is often a sum of rates: a thin ridge that only the logarithm bends. Box and Cox's powers
undo that. Far out they go on as straight lines, so that the map covers all numbers.
"""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.proposal import columns, mixture
from jmmc._sampling.proposal.coordinates import Sample, few

_REACH = 3.5  # in sds
_WEAKEST, _STRONGEST = 0.01, 0.7  # powers, for each sd
_WORTHWHILE = 0.05  # the gain in log density for each point
_DF = 8.0
_ROUNDS = 6
_FEWEST = 10  # independent points for each coordinate


class BoxCox(NamedTuple):
    """A reach of 0 leaves a coordinate exactly as it is. No power is 0."""

    centre: Any
    power: Any
    reach: Any

    @classmethod
    def identity(cls, d: int) -> "BoxCox":
        return cls(np.zeros(d), np.ones(d), np.zeros(d))

    @classmethod
    def candidates(cls, sample: Sample) -> list["BoxCox"]:
        """The identity is always one, as a power would spoil a ridge that is a parabola."""
        points, plain = few(sample.points), cls.identity(sample.raw.shape[1])
        found = _fitted(points, min(sample.effective, len(points)))
        return [found, plain] if found.reach.any() else [plain]

    def forward(self, x: Any) -> Any:
        held = self._held(x)
        growth = held.__array_namespace__().exp(self.power * held) - 1
        return x + (growth / self.power - held) + growth * (x - self.centre - held)

    def inverse(self, y: Any) -> Any:
        gap = y - self.centre
        xp = gap.__array_namespace__()
        held = gap.clip(*((xp.exp(s * self.power * self.reach) - 1) / self.power for s in (-1, 1)))
        slope = 1 + self.power * held
        return y + (xp.log(slope) / self.power - held) + (1 / slope - 1) * (gap - held)

    def log_jacobian(self, x: Any, y: Any = None) -> Any:
        return (self.power * self._held(x)).sum(-1)

    def _held(self, x: Any) -> Any:
        return (x - self.centre).clip(-self.reach, self.reach)


def _fitted(points: np.ndarray, effective: float) -> BoxCox:
    """The powers under which one Student t is likeliest, by Gauss–Newton steps."""
    d = points.shape[1]
    if effective < _FEWEST * d:
        return BoxCox.identity(d)
    centre, sd = columns.quantiles(points, [0.5])[0], columns.robust_sd(points)
    z, power = (points - centre) / sd, np.zeros(d)
    held, weights = z.clip(-_REACH, _REACH), 1 / (_DF + (z**2).sum(1))
    price = _WORTHWHILE + 1.5 * d / effective
    for done in range(_ROUNDS):
        safe = np.where(np.abs(power) < 1e-4, 1e-4, power)
        y, nudged = (BoxCox(0, safe + nudge, _REACH).forward(z) for nudge in (0, 1e-6))
        weights = weights / weights.sum()
        y, change = (v - weights @ v for v in (y, (nudged - y) / 1e-6))
        scale = (y.T * weights) @ y
        precision = np.linalg.inv(scale + 1e-12 * np.trace(scale) * np.eye(d))
        pull = y @ precision
        slope = weights @ (pull * change) - held.mean(0)
        step = np.linalg.solve(precision * ((change.T * weights) @ change) + np.eye(d), slope)
        if slope @ step < (price / 2 if done == 0 else 0.005):
            break
        power = (power - step).clip(-_STRONGEST, _STRONGEST)
        weights = 1 / (_DF + (pull * y).sum(1))
    used = np.abs(power) > _WEAKEST
    if not used.any():
        return BoxCox.identity(d)
    found = BoxCox(centre, np.where(used, power, 1) / sd, _REACH * sd * used)
    before, after = (mixture.single(y).log_density(y) for y in (points, found.forward(points)))
    return (
        found
        if (after + found.log_jacobian(points) - before).mean() > price
        else BoxCox.identity(d)
    )
