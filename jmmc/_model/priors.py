"""Named parameters with priors, as one unconstrained vector."""

import copy
import inspect
import math
import numbers
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist

from jmmc._errors import InputError
from jmmc._jax.constants import copied_constants
from jmmc._jax.tracing import digest, trace
from jmmc._model.user import call


@dataclass(frozen=True)
class PerExperiment:
    """A parameter with its own value in each experiment.

    `prior` is a NumPyro distribution, or a function of the shared parameters that returns one.
    """

    prior: Any


def check_name(place: str, name: object) -> None:
    reserved = ("chain", "draw", "experiment", "")
    if not isinstance(name, str) or name in reserved or "/" in name:
        raise InputError(
            f"{place} has the name {name!r}, which a result cannot store. Use text without '/', "
            "other than 'chain', 'draw' and 'experiment'."
        )


def _checked(name: str, prior: Any) -> Any:
    if not isinstance(prior, dist.Distribution):
        raise InputError(
            f"The prior of {name!r} is {prior!r}; use a NumPyro distribution, such as "
            "dist.LogNormal(0, 1). Write a known constant into the equations instead."
        )
    try:
        if prior.is_discrete:
            raise NotImplementedError
        dist.biject_to(prior.support)
    except NotImplementedError:
        raise InputError(
            f"The prior of {name!r} is a {type(prior).__name__}; use one with a continuous support."
        ) from None
    return prior


def _own_copy(law: Any) -> Any:
    """Safe from later edits, and with what it derives from its arguments in double precision."""
    if isinstance(law, PerExperiment):
        return PerExperiment(_own_copy(law.prior))
    if isinstance(law, np.ndarray):
        return law.copy()
    if not isinstance(law, dist.Distribution) or not type(law).__module__.startswith("numpyro."):
        return law
    law = copy.copy(law)
    vars(law).update({name: _own_copy(part) for name, part in vars(law).items()})
    names = inspect.signature(type(law)).parameters.keys() - {"validate_args"}
    arguments = {name: vars(law).get(name) for name in names}
    is_rounded = any(getattr(x, "dtype", None) == np.float32 for x in jax.tree.leaves(law))
    if is_rounded and all(isinstance(x, numbers.Real | np.ndarray) for x in arguments.values()):
        with jax.enable_x64(True), jax.core.eval_context(), copied_constants():
            return jax.tree.map(np.asarray, type(law)(**arguments))
    return law


class Space:
    """The map between parameters and the vector that chains move in."""

    def __init__(self, priors: Mapping[str, Any], experiments: int | None = None) -> None:
        """Without a number of `experiments`, a PerExperiment parameter has just one value."""
        if not isinstance(priors, Mapping) or not priors:
            raise InputError(f"priors is {priors!r}; give a dict from names to distributions.")
        for name in priors:
            check_name("A prior", name)
        self.priors = priors = {name: _own_copy(prior) for name, prior in priors.items()}
        self.local = [name for name, prior in priors.items() if isinstance(prior, PerExperiment)]
        self._shared = [name for name in priors if name not in self.local]
        self._copies = () if experiments is None else (experiments,)
        self.shapes: dict[str, tuple[int, ...]] = dict.fromkeys(priors, ())
        self._free: dict[str, tuple[int, ...]] = {}

        def measure(name: str, prior: Any) -> Array:
            shape = _checked(name, prior).shape()
            self.shapes[name] = self._leading(name) + shape
            self._free[name] = self._leading(name) + dist.biject_to(prior.support).inverse_shape(
                shape
            )
            return jnp.ones(self.shapes[name])

        jax.eval_shape(lambda: self._walk(measure))
        self.size = sum(map(math.prod, self._free.values()))
        self._groups = _alike({name: priors[name] for name in self._shared})

    def _leading(self, name: str) -> tuple[int, ...]:
        return self._copies if name in self.local else ()

    def _walk(self, visit: Callable[[str, Any], Array]) -> dict[str, Array]:
        """Shared parameters come first, because a population's prior depends on them."""
        shared = {name: visit(name, self.priors[name]) for name in self._shared}
        values = dict(shared)
        for name in self.local:
            prior = self.priors[name].prior
            if callable(prior) and not isinstance(prior, dist.Distribution):
                prior = call(f"The prior of {name!r}", prior, shared)
            values[name] = visit(name, prior)
        return {name: values[name] for name in self.priors}

    def _in_groups(self, function: Callable[[Any, Array], Any], pieces: Any) -> dict[str, Any]:
        """`function(prior, piece)` where priors are alike. It is compiled once for each group."""
        found = {}
        for names, stacked in self._groups:
            results = jax.vmap(function)(stacked, jnp.stack([pieces[name] for name in names]))
            for i, name in enumerate(names):
                found[name] = jax.tree.map(operator.itemgetter(i), results)
        return found

    def constrain(self, u: Array) -> tuple[dict[str, Array], Array]:
        """The parameters, and the log prior density of `u`, Jacobian included."""
        pieces, terms = split(u, self._free), []
        done = self._in_groups(_constrained, pieces)

        def visit(name: str, prior: Any) -> Array:
            value, term = done.get(name) or _constrained(prior, pieces[name])
            terms.append(term)
            return value

        return self._walk(visit), sum(terms, jnp.zeros((), u.dtype))

    def identity(self) -> Any:
        """Equal for equal priors."""
        program = trace(self.constrain, jax.ShapeDtypeStruct((self.size,), jnp.result_type(float)))
        return digest(program), *(type(prior) for prior in self.priors.values())

    def unconstrain(self, params: Mapping[str, Array]) -> Array:
        return self._vector(lambda name, prior: params[name])

    def draw(self, key: Array, uniform: Array) -> Array:
        """One draw of `u`. `uniform`, of the same size, spares common priors a generator each."""
        pieces = split(uniform, self._free)
        done = self._in_groups(lambda prior, level: prior.icdf(level), pieces)

        def sample(name: str, prior: Any) -> Array:
            if _has_quantiles(prior):
                return done[name] if name in done else prior.icdf(pieces[name])
            try:
                own = jax.random.fold_in(key, list(self.priors).index(name))
                return prior.sample(own, self._leading(name))
            except NotImplementedError:
                raise InputError(
                    f"The prior of {name!r} ({type(prior).__name__}) cannot be drawn from. Use a "
                    "proper prior, or jmmc.sample(log_density, initial={...})."
                ) from None

        return self._vector(sample)

    def _vector(self, value_of: Callable[[str, Any], Array]) -> Array:
        pieces = []

        def visit(name: str, prior: Any) -> Array:
            value = jnp.asarray(value_of(name, prior), float)
            pieces.append(jnp.ravel(dist.biject_to(prior.support).inv(value)))
            return value

        self._walk(visit)
        return jnp.concatenate(pieces)


def _constrained(prior: Any, piece: Array) -> tuple[Array, Array]:
    transform = dist.biject_to(prior.support)
    value = transform(piece).astype(piece.dtype)
    slope = transform.log_abs_det_jacobian(piece, value)
    return value, jnp.sum(prior.log_prob(value)) + jnp.sum(slope)


def _alike(priors: Mapping[str, Any]) -> list[tuple[list[str], Any]]:
    """Common priors of single numbers that differ only in their parameters, stacked."""
    groups: dict[Any, list[str]] = {}
    for name, prior in priors.items():
        leaves, structure = jax.tree.flatten(prior)
        is_plain = not any(isinstance(leaf, jax.core.Tracer) or np.ndim(leaf) for leaf in leaves)
        if _has_quantiles(prior) and is_plain and not prior.shape():
            key = str(structure), *(np.asarray(leaf).dtype for leaf in leaves)
            groups.setdefault(key, []).append(name)
    return [
        (names, jax.tree.map(lambda *leaves: np.array(leaves), *(priors[name] for name in names)))
        for names in groups.values()
        if len(names) > 1
    ]


def _has_quantiles(prior: Any) -> bool:
    truncated = dist.LeftTruncatedDistribution, dist.TwoSidedTruncatedDistribution
    simple = dist.Normal, dist.LogNormal, dist.HalfNormal, dist.Uniform, dist.LogUniform
    kind = type(prior.base_dist if type(prior) in truncated else prior)
    return kind in (*simple, dist.Cauchy, dist.HalfCauchy, dist.Exponential)


def split(vector: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Cut the last axis into named arrays."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
    return {
        name: vector[..., start:end].reshape(vector.shape[:-1] + tuple(shape))
        for (name, shape), start, end in zip(shapes.items(), [0, *ends], ends, strict=False)
    }


def joined(params: Mapping[str, Array]) -> Array:
    return jnp.concatenate([jnp.ravel(value) for value in params.values()])
