"""Points that the user knows to be good, in the chains' coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jmmc._errors import InputError, listed
from jmmc._model import filter as filtering
from jmmc._model.definition import Definition
from jmmc._model.on_table import parameter_sets
from jmmc._targets.priors import BATCH, PriorTarget

# A best fit often lies on a bound, where these coordinates have no density. So a hint also stands
# for the points that are no further out than these beyond all of some prior draws.
_BEYOND = 0.0, 3.0


def positions_of(hints: Any, model: Definition, target: PriorTarget) -> np.ndarray:
    """(hints, variants, coordinates)"""
    hints = [hints] if isinstance(hints, Mapping) else hints
    if not isinstance(hints, Sequence) or not all(isinstance(x, Mapping) for x in hints):
        raise InputError(f"hints is {str(hints)[:80]}; give a list of dicts of parameters.")
    if not hints:
        return np.zeros((0, 1, target.size))
    shapes = {k: shape for k, shape in target.shapes.items() if k in model.shapes}
    names = np.repeat(list(target.shapes), [np.prod(s, dtype=int) for s in target.shapes.values()])
    low, high, *_ = np.array(target.ranges()).T
    rows = []
    for i, hint in enumerate(hints):
        try:
            sets, is_many = parameter_sets(model, hint, list(shapes), shapes)
        except InputError as error:
            raise InputError(f"In hints[{i}], {error}") from None
        if is_many:
            raise InputError(f"hints[{i}] has several sets of values. Give each its own dict.")
        sets.setdefault(filtering.NOISE, filtering.NOISE_BOUNDS[0])
        rows.append(np.concatenate([np.ravel(sets[name]) for name in target.shapes]))
        if outside := [*dict.fromkeys(names[~((low <= rows[-1]) & (rows[-1] <= high))].tolist())]:
            raise InputError(
                f"hints[{i}] has {listed(outside)} outside the prior's range. Move the value "
                "inside, or widen the prior."
            )
    x = target.positions(np.array(rows))
    drawn = np.nan_to_num(target.draw_prior(np.random.default_rng(0), BATCH))
    return np.stack([x.clip(drawn.min(0) - far, drawn.max(0) + far) for far in _BEYOND] + [x], 1)
