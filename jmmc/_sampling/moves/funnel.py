"""A move along a funnel: shift the parameter that sets the others' spread, and rescale them.

No ellipse leads into a funnel's neck, so chains that never entered it would all agree on a
posterior without one. Hierarchical priors and unknown noise levels both make funnels.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc import mmc
from jmmc._sampling.moves.base import Candidate, SpecialMove
from jmmc._sampling.proposal import Geometry, columns, mixture
from jmmc._sampling.proposal.centring import Centring

_STRONG = 2.0  # the summed squares of the log ratios of spread, across the funnel
_FEWEST = 20  # independent points for each coordinate
_SHARE = 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Funnel(SpecialMove):
    """In the coordinates `inverse` @ (x − `centre`), a shift δ scales each by exp(`rates` · δ).

    Shifts by δ and −δ undo each other, so the Hastings term is just the Jacobian. Of the fitted
    maps it sees only the centring, since the others would hide the funnel.
    """

    axis: Any  # the change in x for δ = 1
    centre: Any
    basis: Any
    inverse: Any
    rates: Any

    @property
    def uniforms(self) -> int:
        return 1

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Geometry) -> tuple[Any, Any]:
        shift = noise.normal[0] * (0.1 + noise.uniform[0])

        def shifted() -> Array:
            centring = moments.coordinates.of(Centring)
            gap = centring.forward(current.extras.x) - self.centre
            scaled = jnp.exp(self.rates * shift) * (self.inverse @ gap)
            x = centring.inverse(self.centre + self.basis @ scaled + shift * self.axis)
            return moments.coordinates.forward(x)

        return Candidate.at(lax.cond(self.share > 0, shifted, lambda: current.x)), shift

    def log_correction(self, current: Any, proposed: Any, moments: Any, note: Any) -> Array:
        centring = moments.coordinates.of(Centring)
        before, after = (
            point.extras.log_jacobian - centring.log_jacobian(point.extras.x)
            for point in (current, proposed)
        )
        return note * self.rates.sum() + after - before

    @classmethod
    def idle(cls, d: int) -> "Funnel":
        return cls(np.zeros(()), np.zeros(d), np.zeros(d), np.eye(d), np.eye(d), np.zeros(d))

    @classmethod
    def fit(cls, rng: np.random.Generator, points: np.ndarray, effective: float) -> "Funnel":
        """Compare the spread at low and at high values of a parameter that predicts it."""
        n, d = points.shape
        if d == 1 or effective < _FEWEST * d:
            return cls.idle(d)
        whole = mixture.single(points)
        far = np.log((((points - whole.mean) @ whole.inverse[0].T) ** 2).sum(1) + 1e-300)
        ranks = columns.ranks(points) - (n - 1) / 2
        clues = ((far - far.mean()) @ ranks) ** 4 + 1e-300
        i = rng.choice(d, p=clues / clues.sum())
        rest = np.delete(np.arange(d), i)
        ends = [points[side * ranks[:, i] > n / 6] for side in (-1, 1)]
        low, high = (mixture.single(end[:, rest]) for end in ends)
        gap = np.median(ends[1][:, i]) - np.median(ends[0][:, i])
        turn, ratios, _ = np.linalg.svd(low.inverse[0] @ high.root[0])
        logs = np.log(np.maximum(ratios, 1e-300))
        if not gap > 0 or not (logs**2).sum() > _STRONG + 10 * d**2 / effective:
            return cls.idle(d)
        basis, rates = np.eye(d), np.zeros(d)
        # The centre line must be right at the narrow end, so weight points by their precision.
        along = (points[:, i] - np.median(points[:, i])) / gap
        weights = np.exp(-np.clip(np.sign(logs.sum()) * np.abs(logs).max() * along, -8, 8))
        design = np.column_stack([np.ones(n), along])
        centre, axis = np.linalg.lstsq(design * weights[:, None], points * weights[:, None])[0]
        basis[:, i], basis[np.ix_(rest, rest)], rates[rest] = axis, low.root[0] @ turn, logs
        return cls(np.array(_SHARE), axis, centre, basis, np.linalg.inv(basis), rates)
