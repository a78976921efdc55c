"""Where tempering starts when there is no proper prior: a heavy-tailed density around a mode."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import distributions as dist
from scipy import optimize

from jmmc._errors import InputError, listed
from jmmc._model.priors import check_name, split

_DF = 3


class FreeSpace:
    """Like `Space`, with constraints in place of priors."""

    def __init__(self, initial: Any, constraints: Mapping[str, Any] | None) -> None:
        if not isinstance(initial, Mapping) or not initial:
            raise InputError(
                f"initial is {initial!r}; give a dict with a value for each parameter."
            )
        constraints = dict(constraints or {})
        for name in set(constraints) - set(initial):
            raise InputError(f"constraints has {name!r}; use names of initial: {listed(initial)}.")
        self._transforms, starts, self.shapes = {}, {}, {}
        for name, value in initial.items():
            check_name("initial", name)
            constraint = constraints.get(name, dist.constraints.real)
            try:
                self._transforms[name] = dist.biject_to(constraint)
                value = jnp.asarray(value, float)
                starts[name] = self._transforms[name].inv(value)
                allowed = np.all(constraint(value)) and np.isfinite(starts[name]).all()
            except (NotImplementedError, TypeError, ValueError):
                allowed = False
            if not allowed:
                raise InputError(
                    f"initial[{name!r}] is {value}, under the constraint {constraint!r}. Give "
                    "finite numbers strictly inside a continuous NumPyro constraint."
                )
            self.shapes[name] = value.shape
        self._free = {name: start.shape for name, start in starts.items()}
        self.start = np.concatenate([np.ravel(start) for start in starts.values()])
        self.size, self.n_values = len(self.start), sum(map(math.prod, self.shapes.values()))

    def constrain(self, u: Array) -> tuple[dict[str, Array], Array]:
        """The parameters, and the log of the Jacobian."""
        pieces = split(u, self._free)
        p = {name: self._transforms[name](piece) for name, piece in pieces.items()}
        terms = [t.log_abs_det_jacobian(pieces[k], p[k]).sum() for k, t in self._transforms.items()]
        return p, sum(terms, jnp.zeros((), u.dtype))

    def unconstrain(self, p: Mapping[str, Array]) -> Array:
        return jnp.concatenate([t.inv(p[k]).ravel() for k, t in self._transforms.items()])


class StartDensity(NamedTuple):
    """An equal mixture of Student t distributions."""

    means: np.ndarray
    roots: np.ndarray

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        k = rng.integers(len(self.means), size=n)
        z = rng.standard_normal((n, self.means.shape[1])) * np.sqrt(
            _DF / rng.chisquare(_DF, (n, 1))
        )
        return self.means[k] + np.einsum("nij,nj->ni", self.roots[k], z)

    def log_density(self, u: Array) -> Array:
        """Up to a constant."""
        z = (np.linalg.inv(self.roots) * (u - self.means)[:, None]).sum(-1)
        logs = -(_DF + len(u)) / 2 * jnp.log1p((z**2).sum(-1) / _DF)
        return jax.nn.logsumexp(logs - np.linalg.slogdet(self.roots)[1])


def density_around_mode(
    log_density: Callable[[Array], Any], space: FreeSpace, smooth: bool
) -> StartDensity:
    """Two parts fit the mode. Two wider ones reach other modes, and the mouth of a funnel."""
    value = jax.jit(log_density)
    if not np.isfinite(first := value(space.start)):
        raise InputError(f"log_density is {first} at initial. Start where it is finite.")
    gradient = jax.jit(jax.grad(log_density)) if smooth else None

    def loss(u: np.ndarray) -> float:
        return float(np.nan_to_num(-value(u), nan=1e300, posinf=1e300, neginf=1e300))

    def slope(u: np.ndarray) -> np.ndarray:
        return -np.nan_to_num(gradient(u)) if gradient else optimize.approx_fprime(u, loss)

    with warnings.catch_warnings():  # a poor optimum only costs stages of tempering
        warnings.simplefilter("ignore")
        found = optimize.minimize(loss, space.start, jac=slope, options={"maxiter": 500})
        mode = (
            found.x
            if np.isfinite(found.x).all() and found.fun <= loss(space.start)
            else space.start
        )
        wide = np.diag(np.maximum(np.abs(space.start), 1))
        root = _root(found.hess_inv, wide)
        if smooth:  # differences of the gradient, in the optimiser's own units, sharpen its guess
            rows = (
                np.array([slope(mode + 1e-3 * e) - slope(mode - 1e-3 * e) for e in root.T]) @ root
            )
            root = root @ _root(
                np.linalg.pinv(np.nan_to_num(rows + rows.T) / 4e-3), np.eye(len(mode))
            )
    means = np.array([mode, mode, mode, space.start])
    return StartDensity(means, np.array([root, 2 * root, 12 * root, 3 * wide]))


def _root(covariance: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    try:
        root = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return otherwise
    return root if np.isfinite(root).all() else otherwise
