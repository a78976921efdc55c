"""A move along a funnel: shift the parameter that sets the others' spread, and rescale them.

No ellipse leads into a funnel's neck, so chains that never entered it would all agree on a
posterior without one. Hierarchical priors and unknown noise levels both make funnels.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc import mmc
from jmmc._ensemble import columns, mixture
from jmmc._ensemble.bend import Bend
from jmmc._ensemble.moves import Candidate

_STRONG = 2.0  # the summed squares of the log ratios of spread, across the funnel


class Funnel(NamedTuple):
    """In the coordinates `inverse` @ (x − `centre`), a shift δ scales each by exp(`rates` · δ)."""

    share: Any  # of the local moves; 0 where there is no funnel
    axis: Any  # the change in x for δ = 1
    centre: Any
    basis: Any
    inverse: Any
    rates: Any


def no_funnel(d: int) -> Funnel:
    return Funnel(np.zeros(()), np.zeros(d), np.zeros(d), np.eye(d), np.eye(d), np.zeros(d))


def find_funnel(rng: np.random.Generator, points: np.ndarray, effective: float) -> Funnel:
    """Compare the spread at low and at high values of a parameter that predicts it."""
    n, d = points.shape
    if d == 1 or effective < 20 * d:
        return no_funnel(d)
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
        return no_funnel(d)
    basis, rates = np.eye(d), np.zeros(d)
    # The centre line must be right at the narrow end, so weight the points by their precision.
    along = (points[:, i] - np.median(points[:, i])) / gap
    weights = np.exp(-np.clip(np.sign(logs.sum()) * np.abs(logs).max() * along, -8, 8))
    design = np.column_stack([np.ones(n), along])
    centre, axis = np.linalg.lstsq(design * weights[:, None], points * weights[:, None])[0]
    basis[:, i], basis[np.ix_(rest, rest)], rates[rest] = axis, low.root[0] @ turn, logs
    return Funnel(np.array(0.5), axis, centre, basis, np.linalg.inv(basis), rates)


@dataclass(frozen=True, eq=False)
class Stretch(mmc.Proposal):
    """Shifts by δ and −δ undo each other, so the Hastings term is just the Jacobian.

    It works on the parameters as they are, since straightening them would hide the funnel.
    """

    funnel: Funnel
    bend: Bend

    @property
    def uniforms(self) -> int:
        return 1

    def draw(self, noise: mmc.Noise, current: mmc.Point, moments: Any) -> tuple[Any, Any]:
        _, axis, centre, basis, inverse, rates = self.funnel
        shift = noise.normal[0] * (0.1 + noise.uniform[0])

        def stretched() -> Array:
            scaled = jnp.exp(rates * shift) * (inverse @ (current.extras.x - centre))
            return self.bend.straightened(centre + basis @ scaled + shift * axis)

        x = lax.cond(self.funnel.share > 0, stretched, lambda: current.x)
        return Candidate(x, jnp.zeros((), int), jnp.zeros_like(x)), shift

    def log_correction(self, current: Any, proposed: Any, moments: Any, note: Any) -> Array:
        slopes = proposed.extras.log_slope - current.extras.log_slope
        return note * self.funnel.rates.sum() + slopes
