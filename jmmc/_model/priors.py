"""Named parameters with priors, as one unconstrained vector."""

import copy
import functools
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

from jmmc._compile.constants import copied_constants
from jmmc._compile.tracing import digest, trace
from jmmc._errors import InputError, listed, suggestion
from jmmc._model.laws import log_prob
from jmmc._model.non_centred import NonCentred, non_centred
from jmmc._model.user import MissingParameter, call
from jmmc._model.walks import RandomWalk, Walk


@dataclass(frozen=True)
class PerExperiment:
    """A parameter with its own value in each experiment.

    `prior` is a NumPyro distribution, or a function that returns one, of the shared parameters
    and the experiment's constant inputs. It may be multivariate.
    """

    prior: Any


@dataclass(frozen=True)
class PerOccasion(PerExperiment):
    """A parameter with its own value on each occasion of each experiment.

    `prior` is given as for `PerExperiment`. The reading argument `occasion=` names the column.
    The model's functions see the present occasion's value, and `derived` sees all of them.
    """


def check_name(place: str, name: object) -> None:
    reserved = ("chain", "draw", "experiment", "")
    if not isinstance(name, str) or name in reserved or "/" in name:
        raise InputError(
            f"{place} has the name {name!r}, which a result cannot store. Use text without '/', "
            "other than 'chain', 'draw' and 'experiment'."
        )


def _checked(name: str, prior: Any) -> Any:
    if isinstance(prior, RandomWalk):
        raise InputError(
            f"The prior of {name!r} has a RandomWalk inside it. A walk is shared by all "
            "experiments: give it as the prior itself, with functions of p for its start and sd."
        )
    if not isinstance(prior, dist.Distribution):
        raise InputError(
            f"The prior of {name!r} is {prior!r}; use a NumPyro distribution, such as "
            "dist.LogNormal(0, 1), or a finite number to fix it. Only a shared one can be fixed."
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


def _fixed_value(name: str, prior: Any) -> np.ndarray | None:
    """The value of a parameter whose prior is a number, an array or a Delta."""
    if isinstance(prior, dist.Uniform | dist.LogUniform):
        ends = [x for x in (prior.low, prior.high) if not isinstance(x, jax.core.Tracer)]
        if len(ends) == 2 and np.any(np.equal(*ends)):
            raise InputError(
                f"The prior of {name!r} has no width: both its ends are {prior.low}. To fix the "
                "parameter, write that number in place of the distribution."
            )
    if isinstance(prior, dist.Delta):
        prior = np.broadcast_to(prior.v, prior.shape())
    if not isinstance(prior, numbers.Real | np.ndarray | Array) or isinstance(prior, bool):
        return None
    value = np.array(prior)
    return value.astype(float) if value.dtype.kind in "iuf" and np.isfinite(value).all() else None


def _own_copy(law: Any) -> Any:
    """Safe from later edits, and with what it derives from its arguments in double precision."""
    if isinstance(law, PerExperiment):
        return type(law)(_own_copy(law.prior))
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

    def __init__(
        self, priors: Mapping[str, Any], experiments: int | None = None, inputs: Any = None
    ) -> None:
        """Without a number of `experiments`, a PerExperiment parameter has just one value.

        `inputs` are the constant ones, each with a value for every experiment.
        """
        if not isinstance(priors, Mapping) or not priors:
            raise InputError(f"priors is {priors!r}; give a dict from names to distributions.")
        for name in priors:
            check_name("A prior", name)
        fixed = {name: _fixed_value(name, prior) for name, prior in priors.items()}
        self.fixed = {name: value for name, value in fixed.items() if value is not None}
        self.priors = {k: _own_copy(prior) for k, prior in priors.items() if k not in self.fixed}
        self.priors |= {k: Walk(k, x) for k, x in self.priors.items() if isinstance(x, RandomWalk)}
        self.walks = {k: prior for k, prior in self.priors.items() if isinstance(prior, Walk)}
        self.local = [k for k, prior in self.priors.items() if isinstance(prior, PerExperiment)]
        self.shared = [name for name in self.priors if name not in self.local]
        # The shared ones whose priors depend on others. Each comes after those that it needs.
        self.dependent: list[str] = []
        self._copies = () if experiments is None else (experiments,)
        self._inputs = {name: np.array(value) for name, value in (inputs or {}).items()}
        self.seeing_inputs: list[str] = []
        self.shapes: dict[str, tuple[int, ...]] = dict.fromkeys(self.priors, ())
        # The unconstrained shapes. The shared parameters come first.
        self.free: dict[str, tuple[int, ...]] = dict.fromkeys([*self.shared, *self.local], ())
        jax.eval_shape(self._measure)
        self.size = sum(map(math.prod, self.free.values()))
        self._groups = _alike({k: self.priors[k] for k in self.shared if k not in self.dependent})

    def _measure(self) -> None:
        shared = self.complete({})
        for name in sorted(self.shared, key=lambda name: _is_function(self.priors[name])):
            self._measure_shared(name, shared, [])
        for name in self.local:
            try:
                prior = self.prior_of(name, shared)
            except InputError:
                first = {key: jnp.asarray(v.flat[0]) for key, v in self._inputs.items()}
                prior = self.prior_of(name, shared | first)
                self.seeing_inputs.append(name)
            self._note_shapes(name, prior)

    def _measure_shared(self, name: str, known: dict[str, Any], waiting: list[str]) -> None:
        """Add it to `known`, after those that its prior needs. The `waiting` ones need it."""
        if name in waiting:
            raise InputError(
                f"The priors of {listed(waiting[waiting.index(name) :])} depend on each other in a "
                "circle. Give one of them a prior that needs none of the others."
            )
        while name not in known:
            try:
                self._note_shapes(name, self.prior_of(name, known))
            except MissingParameter as error:
                if error.name not in self.shared:
                    raise InputError(
                        f"The prior of {name!r} uses {error.name!r}, which is no shared parameter."
                        f"{suggestion(error.name, self.shared)} Use only those; for a value in "
                        "each experiment, wrap the prior in jmmc.PerExperiment."
                    ) from None
                self._measure_shared(error.name, known, [*waiting, name])
            else:
                known[name] = jnp.ones(self.shapes[name])
                self.dependent += [name] if _is_function(self.priors[name]) else []

    def _note_shapes(self, name: str, prior: Any) -> None:
        shape, leading = _checked(name, prior).shape(), self._leading(name)
        self.shapes[name] = leading + shape
        self.free[name] = leading + dist.biject_to(prior.support).inverse_shape(shape)

    def complete(self, p: Mapping[str, Any]) -> dict[str, Any]:
        """`p` with the fixed parameters."""
        return {name: jnp.asarray(value, float) for name, value in self.fixed.items()} | dict(p)

    def _leading(self, name: str) -> tuple[int, ...]:
        return self._copies if name in self.local else ()

    def prior_of(self, name: str, p: Mapping[str, Any]) -> Any:
        prior = self.priors[name].prior if name in self.local else self.priors[name]
        if isinstance(prior, Walk):
            return prior.law(p)
        if not _is_function(prior):
            return prior
        law = call(f"The prior of {name!r}", prior, p)
        return law if name in self.local else non_centred(law)

    def shared_laws(self) -> dict[str, Any]:
        """The shared priors that depend on nothing, and the form alone of the non-centred ones."""
        laws = {name: self.priors[name] for name in self.shared if name not in self.dependent}

        def look() -> None:
            p = self.complete({name: jnp.ones(self.shapes[name]) for name in self.shared})
            for name in self.dependent:
                if isinstance(law := self.prior_of(name, p), NonCentred):
                    laws[name] = NonCentred(0.0, 1.0, law.shape(), law.kind)

        jax.eval_shape(look)
        return laws

    def _visit_shared(self, visit: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
        found = {
            name: visit(name, self.priors[name], given[name], None)
            for name in self.shared
            if name not in self.dependent
        }
        for name in self.dependent:
            known = self.complete({key: value for key, (value, _) in found.items()})
            found[name] = visit(name, self.prior_of(name, known), given[name], None)
        return {name: found[name] for name in self.shared}

    def _visit_all(self, visit: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
        """`visit(name, prior, given[name], experiment)` returns a value, and something more.

        Shared parameters come first, because a population's prior depends on them. The experiment
        is None unless each has its own prior, and is visited apart.
        """
        found = self._visit_shared(visit, given)
        shared = self.complete({name: value for name, (value, _) in found.items()})

        def one(name: str, inputs: Any, piece: Any, experiment: Any) -> Any:
            return visit(name, self.prior_of(name, shared | inputs), piece, experiment)

        for name in self.local:
            if name in self.seeing_inputs:
                each = self._inputs, given[name], jnp.arange(len(given[name]))
                found[name] = jax.vmap(functools.partial(one, name))(*each)
            else:
                found[name] = one(name, {}, given[name], None)
        return found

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
        pieces = split(u, self.free)
        done = self._in_groups(constrained, pieces)
        found = self._visit_all(
            lambda k, prior, piece, _: done.get(k) or constrained(prior, piece), pieces
        )
        log_prior = sum((term.sum() for _, term in found.values()), jnp.zeros((), u.dtype))
        return {name: found[name][0] for name in self.priors}, log_prior

    def constrain_shared(self, u: Array) -> tuple[dict[str, Array], Array]:
        """The same for the shared parameters alone, with which `u` begins."""
        pieces = split(u, {name: self.free[name] for name in self.shared})
        done = self._in_groups(constrained, pieces)
        found = self._visit_shared(
            lambda k, prior, piece, _: done.get(k) or constrained(prior, piece), pieces
        )
        log_prior = sum((term for _, term in found.values()), jnp.zeros((), u.dtype))
        return {name: value for name, (value, _) in found.items()}, log_prior

    def identity(self) -> Any:
        """Equal for equal priors."""
        program = trace(self.constrain, jax.ShapeDtypeStruct((self.size,), jnp.result_type(float)))
        fixed = {name: value.tolist() for name, value in self.fixed.items()}
        return digest(program), str(fixed), *(type(prior) for prior in self.priors.values())

    def unconstrain(self, params: Mapping[str, Array]) -> Array:
        return self._vector(lambda name, prior, value, _: value, params)

    def draw(self, key: Array, uniform: Array) -> Array:
        """One draw of `u`. `uniform`, of the same size, spares common priors a generator each."""
        pieces = split(uniform, self.free)
        done = self._in_groups(lambda prior, level: prior.icdf(level), pieces)

        def sample(name: str, prior: Any, levels: Array, experiment: Any) -> Array:
            if has_quantiles(prior):
                return done[name] if name in done else prior.icdf(levels)
            try:
                own = jax.random.fold_in(key, list(self.priors).index(name))
                if experiment is not None:
                    return prior.sample(jax.random.fold_in(own, experiment))
                return prior.sample(own, self._leading(name))
            except NotImplementedError:
                raise InputError(
                    f"The prior of {name!r} ({type(prior).__name__}) cannot be drawn from. Use a "
                    "proper prior, or jmmc.sample(log_density, initial={...})."
                ) from None

        return self._vector(sample, pieces)

    def _vector(self, value_of: Callable[..., Array], given: Mapping[str, Any]) -> Array:
        def visit(name: str, prior: Any, *rest: Any) -> tuple[Array, Array]:
            value = jnp.asarray(value_of(name, prior, *rest), float)
            if isinstance(prior, NonCentred):
                return value, prior.standardised(value)
            return value, dist.biject_to(prior.support).inv(value)

        return jnp.concatenate([jnp.ravel(u) for _, u in self._visit_all(visit, given).values()])


def constrained(prior: Any, piece: Array) -> tuple[Array, Array]:
    """The value that an unconstrained piece stands for, and the piece's log density."""
    if isinstance(prior, NonCentred):
        return prior.value_of(piece).astype(piece.dtype), prior.log_prob_standardised(piece).sum()
    transform = dist.biject_to(prior.support)
    value = transform(piece).astype(piece.dtype)
    slope = transform.log_abs_det_jacobian(piece, value)
    return value, jnp.sum(log_prob(prior, value)) + jnp.sum(slope)


def _is_function(prior: Any) -> bool:
    return isinstance(prior, Walk) or (callable(prior) and not isinstance(prior, dist.Distribution))


def _alike(priors: Mapping[str, Any]) -> list[tuple[list[str], Any]]:
    """Common priors of single numbers that differ only in their parameters, stacked."""
    groups: dict[Any, list[str]] = {}
    for name, prior in priors.items():
        leaves, structure = jax.tree.flatten(prior)
        is_plain = not any(isinstance(leaf, jax.core.Tracer) or np.ndim(leaf) for leaf in leaves)
        if has_quantiles(prior) and is_plain and not prior.shape():
            key = str(structure), *(np.asarray(leaf).dtype for leaf in leaves)
            groups.setdefault(key, []).append(name)
    return [
        (names, jax.tree.map(lambda *leaves: np.array(leaves), *(priors[name] for name in names)))
        for names in groups.values()
        if len(names) > 1
    ]


def has_quantiles(prior: Any) -> bool:
    truncated = dist.LeftTruncatedDistribution, dist.TwoSidedTruncatedDistribution
    simple = dist.Normal, dist.LogNormal, dist.HalfNormal, dist.Uniform, dist.LogUniform
    kind = type(prior.base_dist if type(prior) in truncated else prior)
    return kind in (*simple, dist.Cauchy, dist.HalfCauchy, dist.Exponential, NonCentred)


def split(vector: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Cut the last axis into named arrays."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()]).tolist()
    return {
        name: vector[..., start:end].reshape(vector.shape[:-1] + tuple(shape))
        for (name, shape), start, end in zip(shapes.items(), [0, *ends], ends, strict=False)
    }


def joined(params: Mapping[str, Array]) -> Array:
    return jnp.concatenate([jnp.ravel(value) for value in params.values()])
