"""Find the scales that the likelihood sees only in products with standardised effects.

The likelihood then stays as it is when a scale grows and its effects shrink. So its slope by the
scale's logarithm is the sum of its slopes by the logarithms of the effects' sizes, at every point.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpyro import distributions as dist
from scipy.special import expit

from jmmc._model.non_centred import NonCentred
from jmmc._model.priors import Space, split
from jmmc._sampling.proposal.centring import Centring

_NUDGE = 1e-5
_SPARE = 8  # points, beyond one for each unknown power
_EXACT = 0.02  # the share of a slope that may stay unexplained at the median point
_FEWEST_EFFECTS, _MOST_BLOCKS = 2, 32


def hierarchies(
    space: Space, likelihood: Callable[[np.ndarray], np.ndarray], x: np.ndarray
) -> Centring | None:
    """`x` are draws from the priors."""
    places = split(np.arange(space.size), space.free)
    laws = space.shared_laws()
    sd, blocks = np.ones(space.size), []
    for name, law in laws.items():
        if (scale := _standard_scale(law)) is not None:
            sd[places[name]] = scale
            blocks.append(places[name].ravel())
    if sum(map(len, blocks)) < _FEWEST_EFFECTS or len(blocks) > _MOST_BLOCKS:
        return None
    singles = {int(places[k]): law for k, law in laws.items() if not places[k].ndim}
    scales, unit = np.array(list(singles), int), np.eye(space.size)
    members = np.array([unit[block].sum(0) for block in blocks])
    is_logit = np.array([hasattr(law.support, "upper_bound") for law in singles.values()], bool)
    x = np.nan_to_num(x[: 2 * (len(blocks) + _SPARE)], posinf=0, neginf=0)
    directions = [
        np.broadcast_to(unit[scales], (len(x), *unit[scales].shape)),
        x[:, None] * members,
    ]
    slopes = _slopes(likelihood, x, np.concatenate(directions, 1))
    by_scale, by_block = np.split(slopes, [len(scales)], 1)
    by_scale /= np.where(is_logit, expit(-x[:, scales]), 1)
    # A parameter that is one number may be a scale or an effect, but not both.
    found, effects = dict[int, np.ndarray](), np.zeros(space.size, bool)
    for i, scale in enumerate(scales):
        is_free = ~members[:, scales[[i, *found]]].any(1) & ~members[:, effects].any(1)
        powers = _powers(by_scale[:, i], by_block[:, is_free]) @ members[is_free]
        is_one_power = len(np.unique(powers[powers != 0])) == 1
        if is_one_power and np.count_nonzero(powers) >= _FEWEST_EFFECTS and not effects[scale]:
            found[i], effects = powers, effects | (powers != 0)
    rows, powers = list(found), np.array(list(found.values()))
    whole = Centring(unit[scales[rows]], 1.0 * is_logit[rows], powers, unit / sd, unit * sd)
    return whole if found else None


def _standard_scale(law: Any) -> Any:
    """The scale of a prior that is centred on 0 in the chains' coordinates; else None."""
    while isinstance(law, dist.ExpandedDistribution | dist.Independent):
        law = law.base_dist
    kinds = dist.Normal | dist.StudentT | dist.Cauchy | dist.Laplace | NonCentred
    return law.scale if isinstance(law, kinds) and not np.any(law.loc) else None


def _slopes(
    likelihood: Callable[[np.ndarray], np.ndarray], x: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """By central differences, for each point along each of its directions."""
    near = x[:, None] + np.multiply.outer([_NUDGE, -_NUDGE], directions)
    above, below = likelihood(near.reshape(-1, x.shape[1])).reshape(near.shape[:-1])
    with np.errstate(invalid="ignore"):
        return (above - below) / (2 * _NUDGE)


def _powers(by_scale: np.ndarray, by_block: np.ndarray) -> np.ndarray:
    """Multiples of a half that explain the scale's slopes by the blocks'; or else zeros."""
    is_usable = np.isfinite(by_block).all(1) & np.isfinite(by_scale) & (by_scale != 0)
    none = np.zeros(by_block.shape[1])
    if is_usable.sum() < len(none) + _SPARE // 2:
        return none
    by_scale, by_block = by_scale[is_usable], by_block[is_usable]
    size = np.hypot(by_scale, np.linalg.norm(by_block, axis=1))
    powers = np.round(2 * np.linalg.lstsq(by_block / size[:, None], by_scale / size)[0]) / 2
    return powers if np.median(np.abs(by_block @ powers / by_scale - 1)) < _EXACT else none
