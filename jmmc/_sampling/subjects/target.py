"""What the ensemble needs to know of a population."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jmmc._compile.tiles import Tiles
from jmmc._compile.triangular import Entries
from jmmc._sampling.target import Setting, Target, Terms


class Subjects(NamedTuple):
    """The functions that are compiled. `own` is one subject's part of the tiles' data."""

    shared: Callable[[Array], tuple[Any, Array]]  # θ → p, and the log prior density of θ
    gaussian: Callable[[Any, Any], tuple[list[Any], Entries]]  # p, own → like the effects' prior
    prior: Callable[[Any, Array, Any], Array]  # p, effects, own → their log density
    terms: Callable[[Any, Array, Any, Any], Terms]  # p, effects, own, arguments


class Population(Target):
    """Its vector begins with the shared parameters θ. The rest are the subjects' effects."""

    columns: np.ndarray  # (subjects, effects): their places in the vector
    in_likelihood: np.ndarray  # the entries of θ that a likelihood sees; others shape only priors
    in_equations: np.ndarray  # those of them that the solve depends on
    owners: np.ndarray  # of each of the values, its subject; −1 for a shared one
    tiles: Tiles

    @property
    def shared_size(self) -> int:
        return self.size - self.columns.size

    def parts(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """θ, and the effects by subject."""
        return u[..., : self.shared_size], u[..., self.columns]

    def whole(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        u = np.empty((*theta.shape[:-1], self.size))
        u[..., : self.shared_size], u[..., self.columns] = theta, effects
        return u

    def subjects(self, kind: str) -> Subjects:
        raise NotImplementedError

    def subject_look(
        self, setting: Setting, theta: np.ndarray, effects: np.ndarray
    ) -> tuple[Terms, np.ndarray]:
        """The terms and the residuals, by point and subject. The prior of θ is left out."""
        raise NotImplementedError

    def for_conditioning(self, u: np.ndarray) -> Setting:
        """A setting for points like these, that is accurate enough to need no audit."""
        raise NotImplementedError
