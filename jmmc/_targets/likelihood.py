"""What is compiled for a fit: the log density at one point, and a closer look at it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._model import filter as filtering
from jmmc._model.dynamics import Dynamics, Params
from jmmc._model.likelihood import Scores, each_experiment, trajectory_scorer
from jmmc._model.priors import Space, joined
from jmmc._model.rows import Rows
from jmmc._model.solving import Options
from jmmc._ode.stepping import Control, Method
from jmmc._sampling.target import Terms

_SHOWN = 16  # times at which an inspection keeps the states
_MOST_RESIDUALS, _RESIDUALS_EACH = 512, 8  # or so many for each parameter, if that is more
_NEAR = 4.0  # the size of a row's log likelihood that a good fit may have


class Data(NamedTuple):
    """Arguments of the compiled programs, so new data of the same shape compile nothing."""

    rows: Rows
    control: Control
    diffusion: Any  # for the filter, else None
    old: Any  # for an update, the rows that its start has seen, else None
    seen: Any = None  # as `seen_places` gives them


class Inspection(NamedTuple):
    terms: Terms
    steps: Any  # for each experiment
    states: Any  # (times, states) of the first experiment
    squared: Any  # for each column, the residuals' sum of squares
    lagged: Any  # and the sum of their products with their neighbours
    counted: Any  # and how many they are
    values: Any  # the parameters
    residuals: Any  # in units of the noise; many are folded into fewer
    peak: Any  # for each experiment
    parts: Any = None  # the log likelihood that goes with each of the residuals


@dataclasses.dataclass(frozen=True, eq=False)
class Likelihood:
    """The part of a target that is compiled. It holds no data."""

    dynamics: Dynamics
    options: Options
    space: Space
    is_reversed: bool = False

    def scores_at(self, kind: Any, differentiable: bool, p: Params, data: Data) -> Scores:
        method = Method(kind, None if kind == "stiff" else self.options.solver, self.is_reversed)
        if data.diffusion is None:
            alone = len(data.rows.origin) == 1
            scorer = trajectory_scorer(self.dynamics, method, data.control, differentiable, alone)
        else:
            scorer = filtering.filter_scorer(self.dynamics, method, data.control, data.diffusion)
        return each_experiment(scorer, self.space.complete(p), self.space.local, data.rows)

    def scores(self, kind: str, differentiable: bool, u: Array, data: Data) -> Any:
        p, log_prior = self.space.constrain(u)
        scores = self.scores_at(kind, differentiable, p, data)
        if data.old is None:
            return p, Terms(log_prior, scores.rows.sum()), scores
        old, new = (jnp.where(mask, scores.rows, 0).sum() for mask in (data.old, ~data.old))
        return p, Terms(log_prior + jnp.nan_to_num(old, neginf=-jnp.inf), new + 0 * old), scores

    def terms(self, kind: str, differentiable: bool, u: Array, data: Data) -> tuple[Terms, Array]:
        p, terms, _ = self.scores(kind, differentiable, u, data)
        return terms, joined(p)

    def inspect(self, kind: str, u: Array, data: Data) -> Inspection:
        p, terms, scores = self.scores(kind, False, u, data)
        count = (
            data.rows.times.size * len(data.rows.values) if data.seen is None else len(data.seen)
        )
        width = min(count, max(_MOST_RESIDUALS, _RESIDUALS_EACH * len(u)))
        shown = min(_SHOWN, data.rows.times.shape[1])
        found = inspection(terms, scores, joined(p), shown, width, data.seen)
        if scores.columns is None:
            return found
        parts = _flat([scores.columns[name] for name in sorted(scores.columns)], data.seen, width)
        return found._replace(parts=parts.sum(0))


def seen_places(rows: Rows) -> np.ndarray | None:
    """Where the measured values lie among all entries, if those are many and mostly missing."""
    present = np.ravel([rows.present[name] for name in sorted(rows.present)])
    if len(present) <= _MOST_RESIDUALS or present.mean() > 0.5:
        return None
    # Rounded up with missing ones, so that similar tables share their programs.
    return np.argsort(~present, kind="stable")[: present.sum() + -present.sum() % 32]


def inspection(
    terms: Terms, scores: Scores, values: Array, shown: int, width: int, seen: Any = None
) -> Inspection:
    """The residuals, or those at the places `seen`, come as `width` numbers."""
    picks = np.linspace(0, scores.rows.shape[1] - 1, shown).round().astype(int)
    states = [y[0, picks].reshape(shown, -1) for y in jax.tree.leaves(scores.states)]
    # A count that is all but sure to be 0 has a residual near 0, which says nothing of the noise.
    told = scores.is_telling or {}
    kept = jnp.stack(
        [jnp.where(told.get(k, True), x, 0) for k, x in sorted(scores.residuals.items())]
    )
    terms_of = kept**2, kept[..., 1:] * kept[..., :-1], kept != 0
    squared, lagged, counted = (x.sum((1, 2), float) for x in terms_of)
    residuals = [_for_climbing(scores, k) for k in sorted(scores.residuals)]
    return Inspection(
        terms,
        scores.steps,
        jnp.concatenate(states, 1),
        squared,
        lagged,
        counted,
        values,
        _folded(_flat(residuals, seen, width)),
        scores.peak,
    )


def _for_climbing(scores: Scores, name: str) -> Array:
    """A count's Pearson residual is huge where its mean is tiny, and implies a false curvature.

    The deviance residual is not, and the root of −2 log p is a bound on that for any discrete law.
    """
    z = scores.residuals[name]
    if scores.centres is not None and name not in scores.centres:
        return _like_a_residual(scores.columns[name])
    if name not in (scores.is_telling or {}):
        return z
    bound = jnp.sqrt(jnp.maximum(-2 * scores.columns[name], 0))
    return jnp.clip(z, -bound, bound)


def _like_a_residual(log_likelihood: Array) -> Array:
    """For a law without residuals, the products of the rows' scores stand in for the curvature.

    Far from the fit they are much too large, so there the root is taken, as of a squared residual.
    """
    root = jnp.sqrt(1 + abs(log_likelihood) / _NEAR) - 1
    return 2 * _NEAR * jnp.sign(log_likelihood) * root


def _flat(columns: list[Array], seen: Any, width: int) -> Array:
    """The entries of the columns, in rows of that width."""
    z = jnp.stack(columns).ravel()
    z = z if seen is None else z.at[seen].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return jnp.pad(z, (0, -len(z) % width)).reshape(-1, width)


def _folded(z: Array) -> Array:
    """Sums of the rows with random signs, which roughly keep the products of such vectors."""
    if len(z) == 1:
        return z[0]
    # Quadratic in the place, so no table is needed and no period of the data matches it.
    rows, columns = jnp.indices(z.shape, jnp.uint32)
    mixed = (rows * np.uint32(2654435761) + columns) * (rows + columns * np.uint32(2246822519))
    return jnp.where(mixed >> 31, z, -z).sum(0)
