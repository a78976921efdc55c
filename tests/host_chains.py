"""Chains on a target that NumPy evaluates, for the steps that the host takes."""

from types import SimpleNamespace

import numpy as np

from jmmc._deadline import Deadline
from jmmc._sampling.state import Ensemble, first_state
from jmmc._sampling.target import Setting


def chains_at(x, look, draw_prior, unit=1e12):
    """The chains, and their state."""
    terms, residuals = look(x)
    target = SimpleNamespace(
        size=x.shape[1],
        nudges=x.shape[1],
        has_residuals=residuals.size > 0,
        nudger=lambda setting: None,
        for_climbing=lambda x, before=None: Setting(),
        draw_prior=draw_prior,
    )
    chains = SimpleNamespace(
        target=target,
        strategy=SimpleNamespace(unit=unit),
        deadline=Deadline(None),
        count=lambda **amounts: None,
        evaluator=lambda tuning: lambda setting, points: look(points)[0],
        look=lambda state, setting: look,
    )
    return chains, first_state(Ensemble(x, terms, Setting(), beta=1.0), None, len(x))


def moved_by(step, x, rounds, look, draw_prior):
    """The positions after so many calls of `step(chains, state, rng)`."""
    chains, state = chains_at(x, look, draw_prior)
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        state = step(chains, state, rng)
    return state.ensemble.x
