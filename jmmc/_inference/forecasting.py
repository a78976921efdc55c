"""The work of `predict`: choose the parameter sets, and simulate them a few at a time."""

import hashlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._compile.xla.hints import kept, tuned_jit
from jmmc._data.labels import among
from jmmc._errors import InputError, fits_in_memory
from jmmc._model import filter as filtering
from jmmc._model import on_table
from jmmc._model.definition import Problem
from jmmc._model.dynamics import Params
from jmmc._model.hierarchy import laws_identity, new_subject
from jmmc._model.outputs import Outputs
from jmmc._model.priors import Space, split
from jmmc._model.regrouping import at_times, merged, places_of
from jmmc._model.rows import Rows, padded
from jmmc._model.special_laws import Factor
from jmmc._model.triggers import present
from jmmc._ode.stepping import Control, Method
from jmmc._results.record import Record
from jmmc._targets.priors import PriorTarget

_MOST_BYTES = 2**31
_AT_ONCE = 2**22  # numbers
_MOST_KICKS = 4000  # of the filter's process noise, between a design's rows


class Simulated(NamedTuple):
    values: dict[str, np.ndarray]
    states: Any
    failed: np.ndarray
    outputs: dict[str, np.ndarray]


class Known(NamedTuple):
    """Draws of the own parameters of experiments that have been measured."""

    values: Params  # (draws, experiments, ...)
    experiments: np.ndarray  # for each of the design's, its index among those, or −1
    occasions: list[Any]


def check_size(problem: Problem, draws: int) -> None:
    rows = len(on_table.sample_rows(problem.table))
    if not rows:
        raise InputError("The design has only doses. Add a row for each time to predict at.")
    each = 8 * rows * (len(problem.traced.laws) + problem.traced.states)
    remedy = f"Lower draws to {_MOST_BYTES // each:,} or fewer, or predict part of the design."
    if draws * each > _MOST_BYTES:
        size = f"{draws * each / 2**30:,.1f} GB"
        raise InputError(f"{draws:,} draws of {rows:,} rows would take {size}. {remedy}")
    fits_in_memory("This prediction", draws * each, "Lower draws, or predict part of the design.")


def fitted_sets(
    problem: Problem, record: Record | None, draws: int, seed: int
) -> dict[str, np.ndarray]:
    """Draws of the result, with all of its experiments, or of the shared parameters' priors."""
    if record is None:
        return _from_priors(problem, np.random.default_rng(seed), draws)
    picks = picked(record, draws, seed)
    return {name: record.draws[name][picks] for name in record.parameter_shapes()}


def picked(record: Record, draws: int, seed: int) -> tuple[np.ndarray, ...]:
    """The chain and the number of each of so many draws, in a random order."""
    shape = next(iter(record.draws.values())).shape[:2]
    order = np.random.default_rng(seed).permutation(math.prod(shape))
    return np.unravel_index(np.resize(order, draws), shape)


def walked_on(problem: Problem, sets: dict[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
    """With further steps of each RandomWalk, where the design goes on beyond the data."""
    space = problem.model.space
    for i, (name, walk) in enumerate(space.walks.items()):
        n, known = sets[name].shape
        shared = {key: sets[key] for key in sets if key not in space.local}
        sd = jax.vmap(lambda p, walk=walk: walk.law(space.complete(p)).scale)(shared)
        # Knot by knot, so that a longer design continues a shorter one's paths.
        steps = np.random.default_rng([seed, i]).standard_normal((walk.count - known, n)) * sd
        sets = sets | {name: np.hstack([sets[name], sets[name][:, -1:] + np.cumsum(steps, 0).T])}
    return sets


def parameter_sets(
    problem: Problem, sets: Params, sources: list[Known], draws: int, seed: int
) -> dict[str, np.ndarray]:
    """The shared `sets`, with each experiment's own values from the `sources` that know it.

    The rest are drawn. They depend on the seed and on each experiment's label and inputs, and on no
    other part of the design.
    """
    model, table = problem.model, problem.table
    sets = {name: sets[name] for name in sets if name not in model.space.local}
    own: dict[str, np.ndarray] = {}
    for name in model.space.local:
        own[name] = np.full((draws, len(table.labels), *model.space.shapes[name]), np.nan)
        for source in sources:
            rows, values = np.flatnonzero(source.experiments >= 0), source.values[name]
            if name in model.per_occasion:
                places = among(list(map(str, table.occasions)), source.occasions)
                slots = np.flatnonzero(places >= 0)
                own[name][:, rows[:, None], slots] = values[
                    :, source.experiments[rows, None], places[slots]
                ]
            elif values.ndim == own[name].ndim:  # or else the design names no occasion
                own[name][:, rows] = values[:, source.experiments[rows]]
    if any(np.isnan(values).any() for values in own.values()):
        drawn = _new_subjects(problem, sets, draws, seed)
        own = {
            name: np.where(np.isnan(values), drawn[name], values) for name, values in own.items()
        }
    both = sets | own
    return {name: both[name] for name in [*model.space.shapes, *sets]}


def _new_subjects(problem: Problem, sets: Params, draws: int, seed: int) -> Params:
    space = problem.model.space

    def new(shared: Params, numbers: Any, inputs: Params, seed: Any) -> Any:
        def one(i: Any, p: Params, number: Any, inputs: Params) -> Any:
            key = jax.random.fold_in(jax.random.fold_in(jax.random.key(seed), number), i)
            return new_subject(space, key, space.complete({**p, **inputs}))

        each = jax.vmap(jax.vmap(one, (None, None, 0, 0)), (0, 0, None, None))
        return each(jnp.arange(draws), shared, numbers, inputs)

    texts = [str(label).encode() for label in problem.table.labels.tolist()]
    numbers = np.frombuffer(b"".join(hashlib.sha256(t).digest()[:4] for t in texts), "<u4")
    shared = {name: sets[name] for name in sets if name in problem.model.shapes}
    key = "new subjects", draws, laws_identity(problem.model)
    program = kept(problem.traced.programs, key, lambda: tuned_jit(new, "plain"))
    return program(shared, numbers, problem.table.inputs, np.uint32(seed))


def shared_target(problem: Problem) -> PriorTarget:
    space = problem.model.space
    shared = Space({name: space.priors[name] for name in space.shared} | space.fixed)
    key = "shared priors", laws_identity(problem.model)
    return PriorTarget(shared, kept(problem.traced.programs, key, dict))


def _from_priors(problem: Problem, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
    if not problem.model.space.shared:
        return {}
    target = shared_target(problem)
    return split(target.prior_draws(rng, n)[1], target.shapes)


def simulated(
    problem: Problem, record: Record | None, known: np.ndarray, sets: Params, seed: int
) -> Simulated:
    model, traced, table, rows = problem
    order, n = on_table.sample_rows(table), len(next(iter(sets.values()), [0]))
    places = tuple(index[order] for index in places_of(table.experiment))
    shapes = jax.eval_shape(model.dynamics.start, model.example())
    states = jax.tree.map(lambda y: np.empty((n, len(order), *y.shape)), shapes)
    values, failed = {name: np.empty((n, len(order))) for name in traced.laws}, np.zeros(n, bool)
    size = int(np.clip(_AT_ONCE // (rows.times.size * (traced.states + len(values))), 1, n))
    lacking = {name: each[order] for name, each in on_table.lacking(problem).items()}
    outputs = Outputs(model)
    named = {name: np.empty((n, len(order))) for name in outputs.names}
    for first in range(0, n, size):
        some = np.minimum(np.arange(first, first + size), n - 1)  # one size compiles once
        lot: Params = {name: column[some] for name, column in sets.items()}
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), first))
        if record and filtering.NOISE in sets and filtering.NOISE not in model.shapes:
            found, lot = _after_filter(problem, record, known, lot, keys[1])
        else:
            found, lot, *_ = on_table.padded_states(problem, lot)
        made = on_table.measured(problem, lot, found, keys[0])
        for name, part in _outputs_of(problem, outputs, lot, found).items():
            named[name][some] = np.asarray(part)[:, *places]
        for whole, part in zip(*map(jax.tree.leaves, (states, present(found))), strict=True):
            whole[some] = part = np.asarray(part)[:, *places]
            failed[some] |= ~np.isfinite(part).reshape(size, -1).all(1)
        for name, law in traced.laws.items():
            values[name][some] = part = made[name][:, order]
            is_bad = ~np.isfinite(part) | (law.is_discrete & law.excludes(part))
            is_bad &= law.kind is not Factor  # which has no value to draw
            failed[some] |= (is_bad & ~lacking.get(name, np.False_)).any(1)
    for array in jax.tree.leaves((values, states, named)):
        array[failed] = np.nan
    return Simulated(values, states, failed, named)


def _outputs_of(problem: Problem, outputs: Outputs, sets: Params, states: Any) -> Params:
    def at_rows(sets: Params, rows: Rows, states: Any) -> Any:
        return jax.lax.map(lambda one: outputs.at_rows(one[0], rows, one[1]), (sets, states))

    if not outputs.names:
        return {}
    key = "outputs", outputs.identity
    program = kept(problem.traced.programs, key, lambda: tuned_jit(at_rows, "plain"))
    return program(sets, problem.rows, states)


def _after_filter(
    problem: Problem, record: Record, known: np.ndarray, sets: Params, key: Any
) -> tuple[Any, Params]:
    """Run the filter over the fitted rows again, with the design's among them."""
    model, traced, _, rows = problem
    filtering.check_filter(model.dynamics, traced.laws, model.shapes, rows)
    blank = rows._replace(present=dict.fromkeys(rows.values, rows.times < 0))
    both, _, places = merged(_fitted_rows(rows, record, known), blank)
    # The process noise acts between rows, as often as it did in the fit.
    gaps = np.diff(record.constants["time"])
    gap = np.median(gaps[gaps > 0]) if (gaps > 0).any() else np.inf
    count = int(np.clip(rows.times.max() / gap, 1, _MOST_KICKS))
    both, old, _ = merged(both, at_times(rows, np.linspace(0, rows.times[:, -1], count, axis=1)))
    places = np.take_along_axis(old, places, 1)

    # No parameter has a slash in its name.
    def path(method: Method, control: Control, p: Params, rows: Rows) -> Any:
        key = jax.random.key(p["seed/"].astype(int))
        scores = filtering.filter_scorer(model.dynamics, method, control, p["diffusion/"], key)(
            p, rows
        )
        return scores.states, scores.steps

    own = {name: value for name, value in sets.items() if name != filtering.NOISE}
    n, diffusion = len(sets[filtering.NOISE]), record.extras["diffusion"]
    seeds = np.asarray(jax.random.bits(key, (n, len(known)), "uint32"), float)
    more = {"diffusion/": np.tile(diffusion, (n, 1)), filtering.NOISE: sets[filtering.NOISE]}
    found, own, *_ = on_table.run(
        problem._replace(rows=both), own, "forecast", path, more, {"seed/": seeds}
    )
    return jax.tree.map(lambda y: y[:, np.indices(places.shape)[0], places], found), own


def _fitted_rows(rows: Rows, record: Record, known: np.ndarray) -> Rows:
    """The result's data for each experiment of the design; none for a new one."""

    def own(column: np.ndarray, fill: Any = None) -> np.ndarray:
        return padded(record.constants["experiment"], len(record.labels), column, fill)[known]

    is_known = (known >= 0)[:, None]
    found = at_times(rows, is_known * (own(record.constants["time"]) - rows.origin[:, None]))
    inputs = {name: own(record.constants[f"input {name}"]) for name in rows.row_inputs}
    return found._replace(
        values={name: np.nan_to_num(own(x), nan=1.0) for name, x in record.observed.items()},
        present={k: is_known & own(~np.isnan(x), False) for k, x in record.observed.items()},
        row_inputs={name: np.nan_to_num(x, nan=1.0) for name, x in inputs.items()},
    )
