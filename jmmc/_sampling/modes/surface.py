"""The target as a surface of residuals, for the climbs and moves that follow its ridges."""

from typing import NamedTuple

import numpy as np

from jmmc._sampling.chains import AnyChains, Chains
from jmmc._sampling.modes.gauss_newton import Look
from jmmc._sampling.state import State
from jmmc._sampling.target import Nudge, Setting

_DRAWS = 256  # that measure the prior's width


class Surface(NamedTuple):
    """How the target is looked at. `sd` is the prior's."""

    look: Look
    nudge: Nudge | None
    sd: np.ndarray


def solver_for_slopes(chains: Chains, state: State) -> Setting:
    """The climbs' solver. An update may not have climbed."""
    if not chains.target.has_residuals:
        return state.ensemble.setting
    if len(state.search.climbs.x):
        return state.search.setting
    return chains.target.for_climbing(state.ensemble.x)


def surface_of(chains: Chains, state: State, setting: Setting, rng: np.random.Generator) -> Surface:
    sd = state.search.prior_sd if len(state.search.prior_sd) else prior_sd(chains, rng)
    return Surface(chains.look(state, setting), chains.target.nudger(setting), sd)


def prior_sd(chains: AnyChains, rng: np.random.Generator) -> np.ndarray:
    low, high = np.quantile(drawn(chains, rng, _DRAWS), [0.16, 0.84], 0)
    return np.maximum((high - low) / 2, 1e-300)


def drawn(chains: AnyChains, rng: np.random.Generator, n: int) -> np.ndarray:
    return np.nan_to_num(chains.target.draw_prior(rng, n), posinf=0, neginf=0)
