"""Draws from a tilted prior, each with one simulated row."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc import mmc
from jmmc._compile.devices import ParallelMap
from jmmc._compile.xla.hints import kept
from jmmc._match.tilt import Tilt
from jmmc._model.definition import Definition
from jmmc._model.priors import Space, joined
from jmmc._ode.fallback import with_fallback
from jmmc._ode.stepping import Control, Method
from jmmc._sampling.weights import log_mean_exp, normalised, resample

_PIECE = 512
_MOVES = 40
_MOST_STEPS = 20_000.0


class Batch(NamedTuple):
    u: np.ndarray
    cells: np.ndarray
    tilt: Tilt | None  # what it was drawn from; None for the prior
    log_norm: float


class Pool:
    """The prior's batch and the three latest, weighted as draws from one mixture."""

    def __init__(self, batches: list[Batch]) -> None:
        self.u, self.cells = (
            np.concatenate(x) for x in zip(*(b[:2] for b in batches), strict=True)
        )
        logs = [
            b.tilt(self.u, np) - b.log_norm if b.tilt else np.zeros(len(self.u)) for b in batches
        ]
        self.log_base = np.log(len(batches)) - np.logaddexp.reduce(np.array(logs, float))

    def resampled(self, rng: np.random.Generator, tilt: Tilt, n: int) -> tuple[np.ndarray, float]:
        """Draws from the tilted prior, and the logarithm of its normalising constant."""
        logs = tilt(self.u, np) + self.log_base
        log_norm = log_mean_exp(logs) - log_mean_exp(self.log_base)
        return self.u[rng.permutation(resample(rng, normalised(logs), n))], log_norm


class Simulator:
    def __init__(
        self, model: Definition, programs: dict[Any, Any], columns: list[str], forced: Control
    ) -> None:
        self._model, self._programs, self._columns = model, programs, columns
        self._forced, self.solves = forced, 0

    def refreshed(self, rng: np.random.Generator, u: np.ndarray, tilt: Tilt) -> Any:
        """Metropolis moves part the copies that resampling made. They need no solve.

        Returns the new points, their parameters and their log priors.
        """
        space = self._model.space
        program = kept(self._programs, "moves", lambda: ParallelMap(_mover(space), _PIECE, _PIECE))
        sd = np.sqrt(u.var(0) + 1e-20)
        correlation = np.nan_to_num(np.atleast_2d(np.cov(u.T / sd[:, None])))
        root = sd[:, None] * np.linalg.cholesky(correlation + 1e-9 * np.eye(len(sd)))
        shared = tilt, root * 2 / space.size**0.5, mmc.Moments(u.mean(0), u.var(0) + 1e-20)
        return program((u, rng.integers(2**63, size=len(u))), shared)

    def outputs(
        self,
        rng: np.random.Generator,
        u: np.ndarray,
        elapsed: np.ndarray,
        origin: float,
        rtol: float,
    ) -> np.ndarray:
        """One noisy row for each draw, at its own time; NaN where the solve fails."""
        options = self._model.options
        own = u, elapsed, rng.integers(2**63, size=len(u))
        most = _MOST_STEPS + 4 * len(self._forced.switches)
        control = options.control(self._forced, 1)._replace(
            rtol=options.rtol or rtol, max_steps=most
        )

        def solve(attempt: tuple[Method, Control], own: Any) -> Any:
            values, steps = self._program(attempt[0])(own, (origin, attempt[1]))
            return values, steps >= most

        stiff = control._replace(rtol=options.rtol or 10 * rtol)
        values = with_fallback(solve, own, options.attempts(control, stiff))[0]
        self.solves += len(u)
        return np.where(np.isfinite(values).all(1, keepdims=True), values, np.nan)

    def _program(self, method: Method) -> ParallelMap:
        dynamics, space, columns = self._model.dynamics, self._model.space, self._columns

        def one(own: Any, shared: Any) -> Any:
            (u, elapsed, seed), (origin, control) = own, shared
            p = space.complete(space.constrain(u)[0])
            states, steps, _ = dynamics.trajectory(method, control, p, elapsed[None], origin)
            y = jax.tree.map(lambda leaf: leaf[0], states)
            row = dynamics.measure(jax.random.key(seed), origin + elapsed, y, p)
            failed = sum(0 * leaf.sum() for leaf in jax.tree.leaves(y))  # a count cannot be NaN
            return jnp.stack([row[name].astype(float) for name in columns]) + failed, steps

        return kept(self._programs, method, lambda: ParallelMap(one, _PIECE, _PIECE))


def _mover(space: Space) -> Any:
    def move(own: Any, shared: Any) -> Any:
        (u, seed), (tilt, root, moments) = own, shared
        key = jax.random.key(seed)

        def target(u: Array) -> Array:
            return space.constrain(u)[1] + tilt(u)

        def step(i: Array, state: mmc.State) -> mmc.State:
            local = mmc.Gaussian(root * 0.3 ** (i % 3))
            kernel = mmc.Kernel(target, mmc.MicroMacro(local, mmc.Macro(), 0.7))
            return kernel.step(jax.random.fold_in(key, i), state)[0]

        first = mmc.Kernel(target, mmc.Gaussian()).init(u, moments)
        u = jax.lax.fori_loop(0, _MOVES, step, first).point.x
        p, log_prior = space.constrain(u)
        return u, joined(p), log_prior

    return move
