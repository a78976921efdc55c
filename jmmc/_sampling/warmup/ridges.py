"""Long Metropolis–Hastings steps along the profiles of curved ridges.

κ is fitted to the chains that it moves, which therefore leave a thin arm more readily than they
enter it. So tempering wears a ridge's ends away, and the chains then agree on what is left.
These steps owe nothing to κ. Each changes one parameter, with the others making up for it.

The profiles are traced from a few anchors.
A step's anchor does not depend on the chain's position, so it leaves the posterior as it is.
"""

import itertools
from collections.abc import Callable

import numpy as np

from jmmc._sampling.chains import Chains
from jmmc._sampling.modes import multistart, profiles
from jmmc._sampling.modes.surface import solver_for_slopes, surface_of
from jmmc._sampling.state import State
from jmmc._sampling.strategy import flow_cost, proposal_cost
from jmmc._sampling.target import Terms
from jmmc._sampling.warmup.fitting import log_evidence_guess
from jmmc._sampling.warmup.tuning import ROUND, path_through, remember

_ANCHORS = 8
_SLIDES_EACH = 24  # at most, for each curved dimension
_SLIDING = 0.25  # of a unit of work, for the profiles, and as much again for the steps along them

# Positions → new ones, and the logarithm of the Hastings term.
_Proposal = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | float]]


def slid(chains: Chains, state: State, rng: np.random.Generator) -> State:
    """Slide the chains along the profiles of curved ridges, if there are any."""
    work, d = _SLIDING * chains.strategy.unit, chains.target.size
    if not (found := _profiles(chains, state, work, rng)):
        return state
    axes = len({profile.axis for profile in found})
    steps = int(np.clip(work / _step_cost(state), 1, _SLIDES_EACH * axes))
    in_turn = itertools.cycle(_along(profile, rng) for profile in found)
    # A step renews one coordinate. Records that differ in few would make κ too narrow.
    records = min(steps // d, ROUND)
    return _moved(chains, state, [*itertools.islice(in_turn, steps)], records, rng)


def _profiles(
    chains: Chains, state: State, work: float, rng: np.random.Generator
) -> list[profiles.Profile]:
    """As many as the work allows. The anchors may take a quarter of it."""
    target, setting = chains.target, solver_for_slopes(chains, state)
    overhead = multistart.ALGEBRA if target.has_residuals else proposal_cost(target.size, 1)
    anchors, most = work / (setting.cost + overhead) / np.array(profiles.solves_needed(target))
    if most < 1:
        return []
    surface = surface_of(chains, state, setting, rng)
    x = rng.permutation(state.ensemble.x)[: min(int(anchors / 4), _ANCHORS)]
    return profiles.of_curved_ridges(surface, x, int(most))


def _along(profile: profiles.Profile, rng: np.random.Generator) -> _Proposal:
    """Draw the profile's coordinate anew, and shift the others as the profile does.

    The shift keeps volumes. Every interval between two knots is drawn as often as any other,
    so the ends are proposed far more often than their mass asks, and soon fill.
    """
    from scipy.interpolate import CubicHermiteSpline  # most fits never need it

    knots = profile.x[:, profile.axis]
    curve, widths = CubicHermiteSpline(knots, profile.x, profile.slopes), np.diff(knots)

    def propose(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        here, to = x[:, profile.axis], rng.integers(len(widths), size=len(x))
        there = knots[to] + widths[to] * rng.random(len(x))
        # No step leads back to a chain that is beyond the knots, so it stays.
        own = np.concatenate([[np.inf], widths, [np.inf]])[np.searchsorted(knots, here)]
        return x + curve(there) - curve(here.clip(knots[0], knots[-1])), np.log(widths[to] / own)

    return propose


def _step_cost(state: State) -> float:
    """The host's part costs about as much as a flow."""
    n, d = state.ensemble.x.shape
    return n * (state.ensemble.setting.cost + flow_cost(d))


def _moved(
    chains: Chains,
    state: State,
    proposals: list[_Proposal],
    records: int,
    rng: np.random.Generator,
) -> State:
    """Take a step with each proposal. The history gains about so many records of each chain."""
    x, terms, setting, _ = state.ensemble
    evaluate, steps, n = chains.evaluator(state.tuning), len(proposals), len(x)
    positions, their_terms = [], []
    for done, propose in enumerate(proposals, 1):
        chains.deadline.check()
        with np.errstate(all="ignore"):
            new_x, log_correction = propose(x)
            new_terms = evaluate(setting, new_x)
            accepted = np.log(rng.random(n)) < new_terms.at(1.0) - terms.at(1.0) + log_correction
        x = np.where(accepted[:, None], new_x, x)
        terms = Terms(*np.where(accepted, new_terms, terms))
        if (steps - done) % max(1, steps // max(1, records)) == 0:
            positions.append(x)
            their_terms.append(terms)
    chains.count(work=steps * _step_cost(state))
    path = path_through(state, np.stack(positions, 1), Terms(*np.stack(their_terms, 2)))
    state = remember(state, path, log_evidence_guess(state), n * min(2, records / 4))
    return state._replace(ensemble=state.ensemble._replace(x=x, terms=terms))
