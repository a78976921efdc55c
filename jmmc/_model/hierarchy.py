"""A population's priors, seen from one subject."""

import math
import uuid
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from scipy.special import ndtr

from jmmc._compile import triangular
from jmmc._compile.tracing import dependencies, digest, trace
from jmmc._model.dynamics import Params
from jmmc._model.priors import Space, constrained, has_quantiles, split


class Hierarchy:
    """A subject's effects are its PerExperiment parameters, as one unconstrained vector."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self._free = {name: space.free[name][1:] for name in space.local}
        self._places = split(np.arange(space.size), space.free)
        own = [self._places[name] for name in space.local]
        # Where each subject's effects lie in the space's vector.
        self.columns = np.concatenate([x.reshape(len(x), -1) for x in own], 1)

    def own(self, p: Params, x: Array) -> tuple[dict[str, Array], Array]:
        """The subject's parameters, and the log density of `x`. `p` has its inputs too."""
        pieces = split(x, self._free)
        found = {k: constrained(self.space.prior_of(k, p), pieces[k]) for k in pieces}
        log_prior = sum((term for _, term in found.values()), jnp.zeros((), x.dtype))
        return {name: value for name, (value, _) in found.items()}, log_prior

    def gaussian(self, p: Params) -> tuple[list[Any], triangular.Entries]:
        """The mean and the precision of a Gaussian that is like the effects' prior."""
        means: list[Any] = []
        precision: triangular.Entries = {}
        for name, shape in self._free.items():
            mean, block = _gaussian(self.space.prior_of(name, p), shape)
            precision |= {(len(means) + i, len(means) + j): v for (i, j), v in block.items()}
            means += mean
        return means, precision

    def columns_behind(self, names: Collection[str], example: Params) -> np.ndarray:
        """Those of the shared parameters that move any of `names` while the effects are held."""
        x = jax.ShapeDtypeStruct(self.columns.shape[1:], jnp.result_type(float))
        sources = dependencies(trace(lambda p, x: self.own(p, x)[0], example, x))
        bounds = [k for i, k in enumerate(sorted(example)) if any(i in each for each in sources)]
        moving = {*names, *bounds}
        for name in (name for name in reversed(self.space.dependent) if name in moving):
            prior = trace(lambda p, k=name: jax.tree.leaves(self.space.prior_of(k, p)), example)
            moving |= {sorted(example)[i] for each in dependencies(prior) for i in each}
        used = [name for name in self.space.shared if name in moving]
        return np.array([i for name in used for i in self._places[name].ravel()], int)


def new_subject(space: Space, key: Array, p: Params) -> dict[str, Array]:
    """One draw from the population. `p` has the shared parameters and the subject's inputs."""
    keys = jax.random.split(key, len(space.local))
    laws = {name: space.prior_of(name, p) for name in space.local}
    return {name: law.sample(keys[i]).astype(float) for i, (name, law) in enumerate(laws.items())}


def typical_subject(space: Space, p: Params) -> dict[str, Array]:
    """The one whose effects lie at the centre of their law, on the unconstrained scale."""
    laws = {name: space.prior_of(name, p) for name in space.local}
    return {k: dist.biject_to(law.support)(_moments(law)[0]) for k, law in laws.items()}


def deviations(space: Space, p: Params) -> tuple[Array, Array]:
    """A subject's random effects η, as one vector, and their sds. `p` has its parameters too."""
    found = []
    for name in space.local:
        law = space.prior_of(name, p)
        centre, sd = _moments(law)
        found.append(((dist.biject_to(law.support).inv(p[name]) - centre).ravel(), sd.ravel()))
    return tuple(map(jnp.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]


def laws_identity(model: Any) -> str | None:
    """Equal while the priors that are functions are. Those may read a global."""
    names = [*model.space.dependent, *model.space.local]

    def densities(p: Params) -> list[Array]:
        return [model.space.prior_of(name, p).log_prob(p[name]) for name in names]

    return digest(trace(densities, model.example())) or str(uuid.uuid4())


def _moments(law: Any) -> tuple[Array, Array]:
    """The centre and the sd of each entry, on the unconstrained scale."""
    shape, core = dist.biject_to(law.support).inverse_shape(law.shape()), _core(law)
    if isinstance(core, dist.MultivariateNormal | dist.MultivariateStudentT):
        both = core.loc, jnp.sqrt((core.scale_tril**2).sum(-1))
    else:
        both = _centre_and_sd(core, shape)
    centre, sd = (jnp.broadcast_to(jnp.asarray(x, float), shape) for x in both)
    return centre, sd


def _gaussian(law: Any, shape: tuple[int, ...]) -> tuple[list[Any], triangular.Entries]:
    """Exact for the usual laws. Any other answer costs only speed, never correctness."""
    n, core = math.prod(shape), _core(law)
    if isinstance(core, dist.MultivariateNormal | dist.MultivariateStudentT) and shape == (n,):
        root = triangular.entries(jnp.reshape(core.scale_tril, (n, n)))
        return list(jnp.broadcast_to(core.loc, shape)), triangular.inverse_square(root, n)
    mean, sd = (jnp.broadcast_to(x, shape).ravel() for x in _centre_and_sd(core, shape))
    return list(mean), {(i, i): 1 / sd[i] ** 2 for i in range(n)}


def _core(law: Any) -> Any:
    """Without wrappers, and without a transform that the unconstrained scale undoes."""
    if isinstance(law, dist.Independent | dist.ExpandedDistribution):
        return _core(law.base_dist)
    usual = dist.transforms.ExpTransform, dist.transforms.SigmoidTransform
    is_undone = isinstance(law, dist.TransformedDistribution) and len(law.transforms) == 1
    if is_undone and isinstance(law.transforms[0], usual) and _is_real(law.base_dist):
        return _core(law.base_dist)
    return law


def _is_real(law: Any) -> bool:
    return getattr(law.support, "base_constraint", law.support) is dist.constraints.real


def _centre_and_sd(law: Any, shape: tuple[int, ...]) -> tuple[Any, Any]:
    if _is_real(law) and hasattr(law, "loc") and hasattr(law, "scale"):
        return law.loc, law.scale
    to_free = dist.biject_to(law.support).inv
    if has_quantiles(law):
        low, centre, high = (to_free(law.icdf(ndtr(z))) for z in (-1.0, 0.0, 1.0))
        sd = (high - low) / 2
    else:
        try:
            mean, spread = jnp.asarray(law.mean, float), jnp.sqrt(law.variance)
            centre, sd = jax.jvp(to_free, (mean,), (jnp.full_like(mean, spread),))
        except (NotImplementedError, TypeError, ValueError):
            return 0.0, 1.0
    is_usable = jnp.isfinite(centre) & jnp.isfinite(sd) & (sd != 0)
    return jnp.where(is_usable, centre, 0), jnp.where(is_usable, abs(sd), 1)
