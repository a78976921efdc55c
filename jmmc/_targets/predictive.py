"""What a result keeps of its model's predictions at the data.

One compiled program gives it all: the band, replicated data, each value's log likelihood, and for a
population the data of new subjects, the typical subject's curve and the random effects.
It is traced now, so that it is of this model as it is, and
compiled when it is wanted.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._compile.devices import ParallelMap, batch_size
from jmmc._compile.tracing import as_function, trace_with_shapes
from jmmc._compile.xla.hints import kept
from jmmc._model.autocorrelated import Autocorrelated
from jmmc._model.definition import Problem
from jmmc._model.hierarchy import deviations, new_subject, typical_subject
from jmmc._model.likelihood import simulated
from jmmc._model.outputs import Outputs
from jmmc._model.priors import Space
from jmmc._model.regrouping import at_times, merged, places_of, unobserved
from jmmc._model.rows import Rows
from jmmc._sampling.target import Setting
from jmmc._targets.likelihood import Data
from jmmc._targets.ode import OdeTarget

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_TIMES, _FEWER_TIMES, _MANY = 160, 48, 100  # of a band, and of those of many experiments
_MOST_TIMES = 1000  # of a band that keeps to the data's times
_DRAWS, _VALUES, _WORK = (512, 8192), 2**20, 2e9  # draws, as the file and the time allow
_MOST_ROWS = 30_000  # with more, nothing is kept for each value
_BAND_DRAWS, _PIECE = 2048, 256
_NEW_DRAWS, _TYPICAL_DRAWS = (128, 1000), 64  # studies with new subjects, and with typical ones
_FITTED, NEW, _TYPICAL = range(3)  # the subjects of a simulated study
_FEWEST_SUBJECTS = 5  # for a check against new ones


class Predicted(NamedTuple):
    time: np.ndarray  # (experiments, times)
    quantiles: np.ndarray  # (experiments, columns, levels, times)
    chains: np.ndarray  # the draws that the next two are for
    draws: np.ndarray
    replicated: dict[str, np.ndarray]  # (chains, draws, rows)
    log_likelihood: dict[str, np.ndarray]
    extras: dict[str, np.ndarray]  # as docs/files.md lists them


class _Places(NamedTuple):
    band: Any  # (experiments, times)
    rows: Any  # the experiment and the place of each of the table's rows
    is_known: Any  # (experiments, columns, times): a row's inputs may be only for its own values
    noise: Any  # the band's times share their random numbers, which makes it smooth


def predicted(
    target: OdeTarget, problem: Problem, setting: Setting, draws: Mapping[str, np.ndarray]
) -> Callable[[], Predicted]:
    likelihood, table, columns = target.likelihood, problem.table, list(problem.table.values)
    space, data = likelihood.space, OdeTarget.arguments(target, setting)
    rows, places = _layout(target, problem)
    control = data.control._replace(max_steps=data.control.max_steps + 2 * places.band.shape[1])
    arguments = jax.tree.map(
        np.array, (data._replace(rows=rows, control=control, old=None), places)
    )
    n, outputs = len(places.rows[0]), Outputs(problem.model)
    has_population = bool(n and space.local and len(table.labels) >= _FEWEST_SUBJECTS)
    # Then the values' log likelihoods, each given all the others, do not add up to an experiment's.
    needs_totals = not space.local and any(
        x.kind is Autocorrelated for x in problem.traced.laws.values()
    )

    def simulate(own: Any, arguments: tuple[Data, _Places]) -> Any:
        (p, seed, role), (data, places) = own, arguments
        p, (key, other) = space.complete(p), jax.random.split(jax.random.key(seed))
        effects: Any = ()
        if has_population:
            fitted = {name: p[name] for name in space.local} | data.rows.inputs
            effects = jax.vmap(lambda own: deviations(space, p | own))(fitted)
            p = with_subjects(space, other, p, data.rows, role)
        scores = likelihood.scores_at(setting.kind, False, p, data)
        keys = jax.vmap(jax.vmap(jax.random.fold_in, (None, 0)), (None, 0))(key, places.noise)
        own = keys, p, space.local, data.rows, scores.states, places.noise > 0
        made = simulated(likelihood.dynamics, *own)
        band = [jnp.take_along_axis(made[k].astype(float), places.band, 1) for k in columns]
        at_rows = jax.tree.map(
            lambda x: x[places.rows].astype("float32"),
            (made, scores.left_out or {}, (has_population and scores.centres) or {}),
        )
        totals = scores.rows.sum(1) if needs_totals else ()
        named = outputs.at_rows(p, data.rows, scores.states) if outputs.names else {}
        band += [jnp.take_along_axis(named[k], places.band, 1) for k in outputs.names]
        return jnp.stack(band, 1), *at_rows, effects, totals

    wanted = min(_VALUES / max(1, n * len(columns), places.band.size / 16), _WORK / setting.cost)
    shape = next(iter(draws.values())).shape
    chains, each = _spread(shape[0], shape[1], int(np.clip(wanted, *_DRAWS)))
    sets = {name: np.concatenate(draws[name][chains[:, None], each]) for name in space.shapes}
    # Few draws are used again with other noise, for the band's sake.
    count, total = len(chains) * len(each), max(len(chains) * len(each), _DRAWS[0])
    studies = int(np.clip(min(2 * _VALUES / max(1, n * len(columns)), wanted), *_NEW_DRAWS))
    roles = np.repeat(range(3), [total, *np.multiply(has_population, [studies, _TYPICAL_DRAWS])])
    picks = np.append(
        np.arange(total), np.random.default_rng(0).integers(count, size=len(roles) - total)
    )
    own = {k: v[picks % count] for k, v in sets.items()}, np.arange(len(roles)), roles
    piece = min(_PIECE, batch_size(16.0 * rows.times.size * (target.states + 2 * len(columns))))
    key = "predicted", setting.kind, piece, has_population, outputs.identity, *columns

    def build() -> ParallelMap:
        frozen = trace_with_shapes(simulate, jax.tree.map(lambda x: x[0], own), arguments)
        return ParallelMap(as_function(*frozen), piece, piece, alone=True, use="light", native=True)

    program = kept(target.programs, (*key, str(jax.tree.map(np.shape, arguments))), build)
    times = np.take_along_axis(np.asarray(rows.clock), places.band, 1)

    def compute() -> Predicted:
        band, made, scores, centres, effects, totals = program(own, arguments)
        band = band[: total : max(1, total // _BAND_DRAWS)]
        # NaN sorts last, so failed solves are left out.
        band, solved = np.sort(np.moveaxis(band, 0, -1)), np.isfinite(band).sum(0)[..., None]
        levels = np.take_along_axis(band, (np.multiply(LEVELS, solved - 1) + 0.5).astype(int), -1)
        levels, named = np.split(levels, [len(columns)], 1)
        levels = np.where(places.is_known[..., None], levels, np.nan)
        by_draw = [
            {k: x[k][:count].reshape(len(chains), len(each), n) for k in columns if n and x}
            for x in (made, scores)
        ]
        new = _of_population(columns, made, centres, effects, roles) if has_population else {}
        if outputs.names:
            new["output quantiles"] = named.swapaxes(2, 3)
        if needs_totals:
            new["by experiment"] = totals[:count].reshape(len(chains), len(each), -1)
            new["by experiment draws"] = each
        return Predicted(times, levels.swapaxes(2, 3), chains, each, by_draw[0], by_draw[1], new)

    return compute


def with_subjects(
    space: Space, key: Any, p: dict[str, Any], rows: Rows, role: Any
) -> dict[str, Any]:
    """`p`, with the subjects that the `role` asks for."""

    def one(key: Any, inputs: Any) -> Any:
        return new_subject(space, key, p | inputs), typical_subject(space, p | inputs)

    new, typical = jax.vmap(one)(jax.random.split(key, len(rows.origin)), rows.inputs)
    others = {name: jnp.where(role == NEW, new[name], typical[name]) for name in new}
    return p | {name: jnp.where(role == _FITTED, p[name], others[name]) for name in new}


def _of_population(
    columns: list[str], made: Any, centres: Any, effects: Any, roles: np.ndarray
) -> dict[str, np.ndarray]:
    found = {"effects": np.stack([x[roles == _FITTED].mean(0) for x in effects])}
    for i, name in enumerate(columns):
        found[f"new subjects {i}"] = made[name][roles == NEW]
        if name in centres:
            both = [np.median(centres[name][roles == role], 0) for role in (_TYPICAL, _FITTED)]
            found[f"predictions {i}"] = np.stack(both)
    return found


def _layout(target: OdeTarget, problem: Problem) -> tuple[Rows, _Places]:
    """The data's rows and the band's, in one."""
    rows, table = problem.rows, problem.table
    # A count depends on the intervals, the filter on the data, and a law on the row's own inputs.
    by_row = rows.row_inputs.keys() - rows.design.knots.keys()
    keeps_times = target.use_filter or problem.model.dynamics.accumulators or by_row
    if keeps_times:
        band = unobserved(rows, step := max(1, rows.times.shape[1] // _MOST_TIMES))
    else:
        count = _TIMES if len(rows.origin) <= _MANY else _FEWER_TIMES
        band = at_times(rows, _band_times(problem, count))
    is_known = np.ones((len(band.times), len(table.values), band.times.shape[1]), bool)
    if by_row:
        is_known = np.stack([rows.present[name][:, ::step] for name in table.values], 1)
    is_long = len(table.times) > _MOST_ROWS
    if is_long and not keeps_times:
        rows, old, new = band, rows.times[:, :0].astype(int), np.indices(band.times.shape)[1]
    else:
        rows, old, new = merged(rows, band)
    experiment, within = places_of(table.experiment[: 0 if is_long else None])
    noise = np.arange(1, rows.times.size + 1).reshape(rows.times.shape)
    np.put_along_axis(noise, new, 0, 1)
    return rows, _Places(new, (experiment, old[experiment, within]), is_known, noise)


def _band_times(problem: Problem, count: int) -> np.ndarray:
    """An even grid for each experiment, and the times at which its curve may turn sharply.

    Those are the starts and ends of doses; and the samples, with times between them, as a study
    samples densely where things happen fast. Either kind is left out if it outnumbers the grid.
    """
    rows, doses = problem.rows, problem.rows.design.doses
    listed = np.reshape(problem.traced.dose_spans, (-1, 2)).T
    starts, ends = (times - rows.origin[:, None] for times in listed)
    if doses:
        starts, ends = doses.time, doses.time[:, :0]
        if doses.rate is not None:
            lasts = np.divide(
                doses.amount, doses.rate, out=doses.duration.copy(), where=doses.rate > 0
            )
            ends = doses.time + lasts
    edges = np.pad(rows.times, [(0, 0), (1, 0)])
    samples = [edges[:, :-1] + share * np.diff(edges) for share in (1 / 3, 2 / 3)] + [rows.times]
    kinds = [starts * (1 - 1e-9), starts, ends], samples
    parts = [x for kind in kinds if sum(x.shape[1] for x in kind) <= count for x in kind]
    grid = np.linspace(0, rows.times[:, -1], count, axis=1)
    return np.sort(np.concatenate([grid, *parts], 1).clip(0, rows.times[:, -1:]))


def _spread(chains: int, draws: int, wanted: int) -> tuple[np.ndarray, np.ndarray]:
    """Chains, and draws of each that lie far apart, about `wanted` in all."""
    each = int(np.clip(wanted // chains, 1, draws))
    apart = np.linspace(draws - 1, -1, each, endpoint=False)[::-1]
    return np.arange(min(chains, wanted)), np.ceil(apart).astype(int)
