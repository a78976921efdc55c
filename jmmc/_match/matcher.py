"""Match a distribution: simulate, tilt the prior towards the data, and draw again."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jmmc._compile.xla.hints import kept, tuned_jit
from jmmc._errors import InputError
from jmmc._match import tilt as tilts
from jmmc._match.distance import Slices, distance
from jmmc._match.population import Batch, Pool, Simulator
from jmmc._match.tilt import Tilt
from jmmc._model.definition import Problem
from jmmc._progress import Progress
from jmmc._sampling.proposal.columns import robust_sd
from jmmc._targets.priors import AFRESH, PriorTarget

_GROWTH = 5.0  # of the distance's weight, from round to round
_LAST_ROUNDS = 3  # at its full weight
_MOST_ROUNDS = 20
_CLOSE, _STALLED = 1.5, 0.8  # the distance over that of noise, and over that two rounds earlier
_TRIED = 512  # draws at which an input must change nothing to count as without effect
_JUDGED = 16_384  # draws, at least


class Matched(NamedTuple):
    values: np.ndarray
    log_prior: np.ndarray
    picks: np.ndarray  # the draws to return
    solved: float  # the share
    distances: dict[str, float]  # "before", "after", and from sampling "noise" alone
    extras: dict[str, np.ndarray]  # for the figures, and for `resume`


class Matcher:
    def __init__(self, problem: Problem, size: int, seed: int) -> None:
        (model, traced, table, _), origin = problem, float(problem.rows.origin[0])
        self.table, self.origin, self.size = table, origin, size
        self.rng, self.programs = np.random.default_rng(seed), kept(traced.programs, "match", dict)
        self.target = PriorTarget(model.space, self.programs)
        forced = traced.forcing.control(origin, table.times.max())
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

    def resume(self, values: np.ndarray, log_first: float, extras: dict[str, np.ndarray]) -> float:
        """Go on from an earlier match's draws, of which the first had that log prior density.

        Returns the weight of the distance to go on with.
        """
        u = self.target.unconstrainer()(values, ())
        log_prior = jax.vmap(self.target.space.constrain)(jax.numpy.asarray(u[:1]))[1]
        if not np.allclose(log_prior, log_first, atol=1e-4):
            raise InputError(f"The priors changed since start. {AFRESH}")
        self.tilt = Tilt(*(extras[f"tilt_{name}"] for name in Tilt._fields))
        self.add_batch(u[np.arange(self.size) % len(u)], float(extras["log_norm"]))
        self.batches[1:] = self.batches[-1:] * 3
        return min(self.final, 3 / self.score(self.batches[-1].cells) * _GROWTH)

    def train(self, first: float | None, bar: Progress) -> None:
        """Raise the distance's weight slowly from `first`, so that the draws keep up."""
        first = first or min(self.final, 3 / self.before)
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
            is_close = now < _CLOSE * self.noise(self.size)
            if done + 1 >= len(strengths) and (is_close or now > _STALLED * then):
                return

    def noise(self, draws: int) -> float:
        """The distance that sampling alone gives, between the data and that many true rows."""
        return self.slices.noise * (1 + len(self.table.times) / draws)

    def outcome(self, draws: int) -> Matched:
        """Fresh draws, measured by fresh and more accurate solves: the tilt has seen neither."""
        n = max(draws, _JUDGED)
        u, log_norm = Pool(self.batches).resampled(self.rng, self.tilt, n)
        u, values, log_prior = self.simulator.refreshed(self.rng, u, self.tilt)
        cells, times, outputs = self.simulate(u, 1e-7)
        solved = np.flatnonzero(~np.isnan(outputs[:, 0]))
        picks = np.resize(self.rng.permutation(solved if len(solved) else np.arange(n)), draws)
        shown = self.rng.permutation(n)[:8192]
        extras = {"prior": self.prior[:4096], "time": times[shown], "outputs": outputs[shown]}
        extras |= {f"tilt_{name}": leaf for name, leaf in self.tilt._asdict().items()}
        extras["log_norm"] = np.array(log_norm)
        distances = {"before": self.before, "after": self.score(cells), "noise": self.noise(n)}
        return Matched(values, log_prior, picks, len(solved) / n, distances, extras)
