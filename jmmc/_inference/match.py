"""`match`: the distribution of parameters whose outputs match the data's."""

import math
import os
from typing import Any, Unpack

import jax
import numpy as np

from jmmc._data.cells import Reading
from jmmc._data.table import Table
from jmmc._ensemble.columns import robust_sd
from jmmc._errors import InputError, fits_in_memory, listed, seed_number, whole_number
from jmmc._inference import updating
from jmmc._inference.engine import common_info
from jmmc._inference.fit import attach_table, check_model
from jmmc._inference.prior_target import PriorTarget
from jmmc._jax.compiler import kept, tuned_jit
from jmmc._match import tilt as tilts
from jmmc._match.distance import Slices, distance
from jmmc._match.population import Batch, Pool, Simulator
from jmmc._match.tilt import Tilt
from jmmc._model.model import Model
from jmmc._model.outline import Outline
from jmmc._model.priors import split
from jmmc._progress import Progress
from jmmc._results import verdict
from jmmc._results.record import Record, scalar_names
from jmmc._results.result import Result, announce

_GROWTH = 5.0  # of the distance's weight, from round to round
_LAST_ROUNDS = 3  # at its full weight
_MOST_ROUNDS = 20
_TRIED = 512  # draws at which an input must change nothing to count as without effect


def match(
    model: Model,
    data: Any,
    *,
    seed: int = 0,
    chains: int | None = None,
    draws: int | None = None,
    progress: bool = True,
    time: str | None = None,
    start: Result | str | os.PathLike[str] | None = None,
    **reading: Unpack[Reading],
) -> Result:
    """Draws whose outputs match `data`, given that each row came from its own parameter set.

    Where the data say nothing the draws stay at the prior. `chains` is the size of the ensemble
    (12,288 if unset), and `draws` the length of the one chain returned (16,384).
    """
    check_model(model)
    seed, earlier = seed_number(seed), updating.earlier_record(start, "match")
    size = whole_number("chains", 12_288 if chains is None else chains, 64)
    draws = whole_number("draws", 16_384 if draws is None else draws, 1)
    need = (4.0 * size + draws) * (2000 + 100 * model._space.size)
    fits_in_memory("This match", need, "Lower chains or draws.")
    if unusable := [*model._inputs, *model._space.local, *model._dynamics.accumulators]:
        raise InputError(
            "match treats each row as its own experiment at one time, so it takes no inputs, "
            f"PerExperiment priors or accumulators. Remove {listed(unusable)}, or use fit."
        )
    with jax.enable_x64(True), Progress(progress) as bar:
        outline = model._outline()
        table, rows = model._read(data, time, None, reading, outline)
        bar.write(table.report)
        matcher = _Matcher(model, outline, table, float(rows.origin[0]), size, seed)
        matcher.train(earlier, bar)
        record = matcher.record(draws)
    record.info |= common_info("match", seed)
    attach_table(record, table, None)
    return announce(Result(record), 2)


class _Matcher:
    def __init__(
        self, model: Model, outline: Outline, table: Table, origin: float, size: int, seed: int
    ) -> None:
        self.table, self.origin, self.size = table, origin, size
        self.rng, self.programs = np.random.default_rng(seed), kept(outline.programs, "match", dict)
        self.target = PriorTarget(model._space, self.programs)
        forced = outline.forcing.control(origin, table.times.max())
        self.simulator = Simulator(model, self.programs, list(table.values), forced)
        self.slices = Slices(table.times, np.column_stack(list(table.values.values())))
        u, self.prior = self.target.prior_draws(self.rng, size)
        u = u[np.resize(np.flatnonzero(np.isfinite(u).all(1)), size)]
        cells, _, outputs = self.simulate(u, 1e-5)
        if np.isnan(outputs).all():
            raise InputError(
                f"Every solve failed at all {size:,} draws from the priors. Try model.solve at "
                "plausible values, and move the priors to where it is finite."
            )
        self.batches, self.before = [Batch(u, cells, None, 0.0)] * 4, self.score(cells)
        active = self.with_effect(u, np.zeros(u.shape[1], bool))
        self.tilt = tilts.flat(self.rng, np.median(u, 0), active / robust_sd(u))
        # At this weight a row counts for about as much as it would in a likelihood. Beyond the
        # ensemble's own size, more weight would only fit the ensemble's noise.
        self.final = 3.0 * min(len(table.times), 3 * size)

    def simulate(self, u: np.ndarray, rtol: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows are dealt out evenly and in order, so that neighbours solve equally far."""
        n = len(self.table.times)
        rows = ((np.arange(len(u)) + self.rng.random(len(u))) * n / len(u)).astype(int)
        times = self.table.times[rows]
        outputs = self.simulator.outputs(self.rng, u, times - self.origin, self.origin, rtol)
        return self.slices.cells(rows, outputs), times, outputs

    def with_effect(self, u: np.ndarray, known: np.ndarray) -> np.ndarray:
        """Which inputs change an output. A tilt that saw the others would fit noise with them."""
        u = u[:_TRIED]
        times = self.table.times[np.linspace(0, len(self.table.times) - 1, len(u)).astype(int)]

        def outputs(shuffled: Any) -> np.ndarray:
            changed, same_noise = np.where(shuffled, np.roll(u, 1, 0), u), np.random.default_rng(0)
            return self.simulator.outputs(
                same_noise, changed, times - self.origin, self.origin, 1e-5
            )

        if known.all():
            return known
        first, units = outputs(False), np.eye(len(known), dtype=bool)
        slack = 1e-3 * np.nan_to_num([np.nanstd(v) for v in self.table.values.values()])
        return np.array(
            [
                k or not np.isclose(outputs(unit), first, 0, slack, equal_nan=True).all()
                for k, unit in zip(known, units, strict=True)
            ]
        )

    def score(self, cells: np.ndarray) -> float:
        program = kept(self.programs, "distance", lambda: jax.jit(distance))
        return float(program(self.slices.reference, cells, np.ones(len(cells))))

    def add_batch(self, u: np.ndarray, log_norm: float) -> None:
        u = self.simulator.refreshed(self.rng, u, self.tilt)[0]
        active = self.with_effect(u, self.tilt.gain > 0)  # one may matter only where the data lead
        self.tilt = self.tilt.recentred(np.median(u, 0), robust_sd(u), active)
        batch = Batch(u, self.simulate(u, 1e-5)[0], self.tilt, log_norm)
        self.batches = [self.batches[0], *self.batches[2:], batch]

    def resume(self, earlier: Record) -> float:
        updating.check_same_problem(earlier, self.target.shapes, None)
        updating.old_rows(earlier, self.table)
        u = updating.earlier_points(earlier, self.target, self.size)
        log_prior = jax.vmap(self.target.space.constrain)(jax.numpy.asarray(u[:1]))[1]
        if not np.allclose(log_prior, earlier.stats["log_prior"][0, -1], atol=1e-4):
            raise InputError(f"The priors changed since start. {updating.AFRESH}")
        self.tilt = Tilt(*(earlier.extras[f"tilt_{name}"] for name in Tilt._fields))
        self.add_batch(u[np.arange(self.size) % len(u)], float(earlier.extras["log_norm"]))
        self.batches[1:] = self.batches[-1:] * 3
        return min(self.final, 3 / self.score(self.batches[-1].cells) * _GROWTH)

    def train(self, earlier: Record | None, bar: Progress) -> None:
        """Raise the distance's weight slowly, so that the draws keep up with the tilt."""
        first = self.resume(earlier) if earlier else min(self.final, 3 / self.before)
        rising = math.ceil(math.log(self.final / first, _GROWTH))
        strengths = [
            *np.geomspace(first, self.final, rising + 1),
            *[self.final] * (_LAST_ROUNDS - 1),
        ]
        improve = kept(self.programs, "improve", lambda: tuned_jit(tilts.improve))
        for done in range(_MOST_ROUNDS):
            bar.say(f"matching, round {done + 1}", min(1.0, done / len(strengths)))
            pool, strength = Pool(self.batches), strengths[min(done, len(strengths) - 1)]
            u = np.clip((pool.u - self.tilt.centre) * self.tilt.gain, -1e6, 1e6)
            inputs = u, pool.log_base, pool.cells, self.slices.reference, np.float64(strength)
            with jax.enable_x64(False):
                layers = improve(tuple(self.tilt[2:]), *inputs)
            self.tilt = Tilt(*self.tilt[:2], *map(np.asarray, layers))
            self.add_batch(*pool.resampled(self.rng, self.tilt, self.size))
            now, then = (self.score(self.batches[i].cells) for i in (-1, -3))
            is_close = now < 1.5 * self.noise(self.size)
            if done + 1 >= len(strengths) and (is_close or now > 0.8 * then):
                return

    def noise(self, draws: int) -> float:
        """The distance that sampling alone gives, between the data and that many true rows."""
        return self.slices.noise * (1 + len(self.table.times) / draws)

    def record(self, draws: int) -> Record:
        """Judge fresh draws by fresh, more accurate solves: the fit has seen neither."""
        n = max(draws, 16_384)
        u, log_norm = Pool(self.batches).resampled(self.rng, self.tilt, n)
        u, values, log_prior = self.simulator.refreshed(self.rng, u, self.tilt)
        cells, times, outputs = self.simulate(u, 1e-7)
        after, noise, solved = (
            self.score(cells),
            self.noise(n),
            np.flatnonzero(~np.isnan(outputs[:, 0])),
        )
        picks = np.resize(self.rng.permutation(solved if len(solved) else np.arange(n)), draws)
        names = np.array(scalar_names(self.target.shapes))
        undetermined = names[verdict.uninformed(values, self.prior)].tolist()
        notes = [
            f"Energy distance to the data: {self.before:.3g} under the prior and {after:.3g} now; "
            f"sampling noise alone gives about {noise:.3g}."
        ]
        notes += verdict.prior_notes(values, self.prior, self.target.ranges(), names.tolist())
        warnings = []
        if after > 5 * noise + 2e-3:
            warnings.append(
                f"The outputs do not match the data: their distance is {after:.3g}, where sampling "
                f"noise gives {noise:.3g}. The model cannot produce these data under these priors. "
                "Widen the priors, or check the equations and the noise."
            )
        if len(solved) < 0.99 * n:
            warnings.append(
                f"{1 - len(solved) / n:.0%} of the solves fail at the matched parameters, and "
                "those draws were left out. Exclude that region in the priors."
            )
        info: dict[str, Any] = {
            "distance_before": self.before,
            "distance_after": after,
            "distance_noise": noise,
        }
        info |= {"undetermined": undetermined, "solves": self.simulator.solves}
        shown = self.rng.permutation(n)[:8192]
        extras = {"prior": self.prior[:4096], "time": times[shown], "outputs": outputs[shown]}
        extras |= {f"tilt_{name}": leaf for name, leaf in self.tilt._asdict().items()}
        extras["log_norm"] = np.array(log_norm)
        return Record(
            *(
                split(values[picks][None], self.target.shapes),
                warnings,
                notes,
                None,
                None,
                info,
                {},
            ),
            stats={"log_prior": log_prior[picks][None]},
            extras=extras,
        )
