"""A target whose tempering starts from named priors."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from numpyro import distributions as dist

from jmmc._compile.devices import ParallelMap
from jmmc._compile.xla.hints import kept
from jmmc._errors import InputError
from jmmc._model.laws import log_prob
from jmmc._model.priors import Space, joined, split
from jmmc._sampling.target import Target

BATCH = 256  # side computations always run on this many points, so each is compiled once
_AT_ONCE = 2**14  # draws
_AT_BOUND = 36.0  # the logit of the last number below 1
_LOGIT = 0.1  # layers that are so thick leave a plain logit
AFRESH = "Leave start out to begin afresh."


class Range(NamedTuple):
    """The bounds of one quantity's prior."""

    low: float = -np.inf
    high: float = np.inf
    logarithmic: bool = False
    is_flat: bool = False  # on its own scale, or on the logarithm's

    @property
    def layers(self) -> float:
        """The logit follows a parameter's logarithm until that is within 1 of a bound's."""
        if not np.isfinite(self.high - self.low):
            return 0.0
        return max(math.log(self.high / self.low) if self.logarithmic else 0.0, _LOGIT)


class SpaceTarget(Target):
    """A target whose `space` takes the chains' coordinates to named parameters, and back."""

    space: Any

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        space = self.space

        def one(u: Any, _: Any) -> Any:
            p, log_prior = space.constrain(u)
            return joined(p), log_prior

        return self._program("values", one)(x, ())

    def unconstrainer(self) -> ParallelMap:
        """The program from parameters, as one vector, to the chains' coordinates."""
        space = self.space
        return self._program("positions", lambda v, _: space.unconstrain(split(v, space.shapes)))

    def positions(self, values: np.ndarray) -> np.ndarray:
        """A value that was rounded onto its bound has lost its place, and is put far out."""
        x = self.unconstrainer()(values, ())
        return np.nan_to_num(x, copy=False, posinf=_AT_BOUND, neginf=-_AT_BOUND)

    def _program(self, name: str, function: Any) -> ParallelMap:
        def build() -> ParallelMap:
            return ParallelMap(function, BATCH, BATCH, alone=True, use="once", native=True)

        program: ParallelMap = kept(self.programs, name, build)
        return program


class PriorTarget(SpaceTarget):
    def __init__(self, space: Space, programs: dict[Any, Any]) -> None:
        if not space.size:
            raise InputError(
                "Every parameter is fixed, so there is nothing to learn. Give a prior."
            )
        self.space, self.programs, self.size = space, programs, space.size
        self.shapes = space.shapes
        self.n_values = sum(map(math.prod, space.shapes.values()))
        if self.n_values == self.size and not space.local:
            self.layers = np.array([each.layers for each in PriorTarget.ranges(self)])

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.draw_prior(rng, n)

    def draw_prior(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.prior_draws(rng, n)[0]

    def prior_draws(self, rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Unconstrained vectors, and the parameters that they stand for."""
        space = self.space

        def one(own: Any, _: Any) -> Any:
            u = space.draw(jax.random.key(own[0]), own[1])
            return u, joined(space.constrain(u)[0])

        seeds, uniforms = rng.integers(2**63, size=n), rng.uniform(1e-15, 1, (n, self.size))
        return self._program("draw", one)((seeds, uniforms), ())

    def log_priors(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """On their own scales, of the shared parameters whose priors depend on no other."""
        space = self.space
        laws = {k: space.priors[k] for k in space.shared if k not in space.dependent}
        if not laws:
            return {}

        def one(p: Any, _: Any) -> Any:
            return {k: log_prob(law, p[k]).sum().astype("float32") for k, law in laws.items()}

        shape = next(iter(draws.values())).shape[:2]
        sets = {name: draws[name].reshape(-1, *space.shapes[name]) for name in laws}
        program = kept(
            self.programs,
            "log priors",
            lambda: ParallelMap(one, _AT_ONCE, _AT_ONCE, alone=True, use="once", native=True),
        )
        found = program(sets, ())
        return {name: found[name].reshape(shape) for name in laws}

    def ranges(self) -> list[Range]:
        found = []
        for name, shape in self.shapes.items():
            prior = self.space.priors[name]
            prior = getattr(prior, "prior", prior)
            support = getattr(prior, "support", None)
            support = getattr(support, "base_constraint", support)
            low, high = (
                np.broadcast_to(getattr(support, side, default), shape).ravel()
                for side, default in (("lower_bound", -np.inf), ("upper_bound", np.inf))
            )
            logarithmic = isinstance(prior, dist.LogUniform)
            is_flat = isinstance(prior, dist.Uniform | dist.LogUniform)
            found += [
                Range(float(a), float(b), logarithmic, is_flat)
                for a, b in zip(low, high, strict=True)
            ]
        return found
