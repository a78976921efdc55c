"""What a population's proposals learn, and the coordinates that they move in.

A Gaussian stands in for each subject's likelihood. With one that is like its prior, it gives the
mean and the spread of the subject's effects at any θ. Chains hold the effects standardised by
those, so a move of θ carries every subject along: as non-centring does where a subject's data say
little, and not at all where they say much. The Jacobian is exact, so a poor fit costs only speed.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._compile import triangular
from jmmc._sampling.proposal import mixture
from jmmc._sampling.subjects.cells import Cell

VISITS = 2  # that a subject has unless it is slow
SLOTS = 5  # for the components of a subject's mixture
_MOST_GAIN = 12.0  # in the logarithm of a site's strength, however far θ goes


class Site(NamedTuple):
    """One subject's log likelihood, where the entries of θ that it sees have changed by δ:

    exp(gain · δ) ((slope + coupling δ) · v − v · curvature v / 2), where v = effects − centre.
    """

    centre: Any
    slope: Any
    curvature: Any
    coupling: Any
    gain: Any


class Own(NamedTuple):
    """One subject's moments and mask, for its standardised effects."""

    mixture: mixture.Mixture
    scale: Any
    zeta: Any
    visits: Any  # its steps in a sweep


class Common(NamedTuple):
    """θ is about `mean` + `root` ξ, with ξ standard.

    Holding the standardised effects adds `stiffness` to the precision of each entry of ξ.
    """

    mean: Any
    root: Any
    inverse_root: Any
    stiffness: Any

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt((self.root**2).sum(1))


class Axes(NamedTuple):
    """Random walks of θ that each move one entry, and those that are tied to it."""

    weight: Any  # the chance of each
    length: Any  # in sds of that entry, with the standardised effects held


class Centred(NamedTuple):
    """A random walk of the entries of θ that no likelihood sees, with the effects held."""

    root: Any
    steps: Any  # in a sweep


class Geometry(NamedTuple):
    """`sites` and `own` have a leading axis of subjects."""

    sites: Site
    anchor: Any  # those entries of θ, where δ is 0
    own: Own
    common: Common
    centred: Centred
    axes: Axes
    cell: Cell


def uninformed(subjects: int, effects: int, shared: int, in_likelihood: int) -> Geometry:
    def each(value: float, *shape: int) -> np.ndarray:
        return np.full((subjects, *shape), value, float)

    d, k, unit = effects, in_likelihood, np.eye(shared)
    standard = mixture.for_each(each(0, d), each(1, 1, 1) * np.eye(d), SLOTS)
    return Geometry(
        Site(each(0, d), each(0, d), each(0, d, d), each(0, d, k), each(0, k)),
        np.zeros(k),
        Own(standard, each(1 / d**0.5), each(0.5), np.full(subjects, VISITS)),
        Common(np.zeros(shared), unit, unit, np.zeros(shared)),
        Centred(0 * unit, np.zeros((), int)),
        Axes(np.ones(shared) / max(shared, 1), np.full(shared, 2.0)),
        Cell.everywhere(shared),
    )


class Frame(NamedTuple):
    """z = Lᵀ (x − `centre`) − `offset`, where L Lᵀ is about the precision of the effects x."""

    centre: list[Any]
    offset: list[Any]
    root: triangular.Entries

    @classmethod
    def of(cls, prior: tuple[list[Any], Any], site: Site, delta: Array) -> "Frame":
        (mean, precision), d, changes = prior, len(site.centre), list(delta)
        gain = sum(g * change for g, change in zip(site.gain, changes, strict=True))
        strength = jnp.exp(jnp.clip(gain, -_MOST_GAIN, _MOST_GAIN))
        curvature = triangular.entries(site.curvature)
        total = {key: strength * x + precision.get(key, 0) for key, x in curvature.items()}
        away = [mean[i] - site.centre[i] for i in range(d)]
        bent = triangular.symmetric_times(curvature, away)
        slopes = [
            site.slope[i] - bent[i] + sum(site.coupling[i, j] * x for j, x in enumerate(changes))
            for i in range(d)
        ]
        root = triangular.cholesky(total, d)
        return cls(mean, triangular.forward(root, [strength * x for x in slopes]), root)

    def effects(self, z: Array) -> Array:
        away = triangular.backward(self.root, [z[i] + x for i, x in enumerate(self.offset)])
        return jnp.stack([a + b for a, b in zip(self.centre, away, strict=True)])

    def standardised(self, x: Array) -> Array:
        d, away = len(x), [x[i] - centre for i, centre in enumerate(self.centre)]
        turned = [sum(self.root[j, i] * away[j] for j in range(i, d)) for i in range(d)]
        return jnp.stack([a - b for a, b in zip(turned, self.offset, strict=True)])

    def directions(self) -> Array:
        """Unit vectors, along each of which z goes when one effect alone changes."""
        d = len(self.centre)
        rows = jnp.array([[self.root.get((i, j), 0.0) for j in range(d)] for i in range(d)])
        return rows / jnp.sqrt((rows**2).sum(1, keepdims=True))

    def log_volume(self) -> Array:
        """Of the effects, for each unit of z."""
        return -jnp.log(jnp.stack([self.root[i, i] for i in range(len(self.centre))])).sum()
