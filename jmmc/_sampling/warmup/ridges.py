"""Long Metropolis steps along the directions that the data leave free.

Under priors that are many decades wide, a posterior has flat plateaus and straight ridges.
The kernel's steps have κ's shape, so they creep along those only as fast as κ follows.
These steps take their shape from the Gauss–Newton curvature, which sees a ridge's whole length.
Each changes one parameter, either alone or with the others making up for it.

The curvature is that at a few anchors, and a step's anchor is drawn whatever the chain's position.
So the proposal is symmetric, and the steps leave the posterior as it is.
"""

import numpy as np

from jmmc._sampling.block import Path
from jmmc._sampling.chains import Chains
from jmmc._sampling.modes import multistart
from jmmc._sampling.modes.gauss_newton import laplace_roots
from jmmc._sampling.proposal import columns
from jmmc._sampling.proposal.box import Box
from jmmc._sampling.state import State
from jmmc._sampling.strategy import flow_cost
from jmmc._sampling.target import Terms
from jmmc._sampling.warmup.fitting import log_evidence_guess
from jmmc._sampling.warmup.tuning import remember

_ANCHORS, _ANCHORS_ALONE = 64, 24  # for the two kinds of step
_SHORTEST, _LONGEST = 0.4, 4.0  # in sds; a step's length is log-uniform between these
_STEPS_EACH = 12  # for each dimension, at most
_REMEMBERED = 12_288  # positions
_PRIOR_DRAWS = 512


def walked(chains: Chains, state: State, work: float, rng: np.random.Generator) -> State:
    """Move the chains with at most about so much work, and remember where they have been."""
    (n, d), (x, terms, setting, _) = state.ensemble.x.shape, state.ensemble
    box, evaluate = Box.straightening(chains.target.layers, d), chains.evaluator(state.tuning)
    step_cost = n * (setting.cost + flow_cost(d))  # the host's part costs about as much as a flow
    steps = int(np.clip(work / step_cost, 1, _STEPS_EACH * d))
    directions = _directions(chains, state, box, rng)
    y, log_density = box.forward(x), terms.at(1.0) - box.log_jacobian(x)
    positions, their_terms = [], []
    for left in reversed(range(steps)):
        chains.deadline.check()
        lengths = _SHORTEST * (_LONGEST / _SHORTEST) ** rng.random(n) * rng.choice([-1, 1], n)
        new_y = y + lengths[:, None] * rng.choice(directions, n)
        with np.errstate(all="ignore"):
            new_terms = evaluate(setting, new_x := box.inverse(new_y))
            new_log_density = new_terms.at(1.0) - box.log_jacobian(new_x)
            accepted = np.log(rng.random(n)) < new_log_density - log_density
        x, y = np.where(accepted[:, None], [new_x, new_y], [x, y])
        terms = Terms(*np.where(accepted, new_terms, terms))
        log_density = np.where(accepted, new_log_density, log_density)
        if left % max(1, steps * n // _REMEMBERED) == 0:
            positions.append(x)
            their_terms.append(terms)
    chains.count(work=steps * step_cost)
    visited, levels = np.stack(positions, 1), Terms(*np.stack(their_terms, 2))
    log_kappa = state.geometry.log_density(visited.reshape(-1, d)).reshape(n, -1)
    path = Path(visited, levels, levels.at(1.0) - log_kappa)
    state = remember(state, path, log_evidence_guess(state), effective=2 * n)
    return state._replace(ensemble=state.ensemble._replace(x=x, terms=terms))


def _directions(chains: Chains, state: State, box: Box, rng: np.random.Generator) -> np.ndarray:
    """In the box's coordinates. Each is one sd of Laplace's Gaussian at its anchor long."""
    setting = state.search.setting if len(state.search.climbs.x) else state.ensemble.setting
    look = chains.look(state, setting)
    sd = columns.robust_sd(box.forward(multistart.drawn(chains, rng, _PRIOR_DRAWS)))
    anchors = box.forward(rng.permutation(state.ensemble.x)[:_ANCHORS])
    roots = laplace_roots(lambda y: look(box.inverse(y)), anchors, sd)
    together = roots @ roots.mT / np.linalg.norm(roots, axis=2, keepdims=True)
    conditional_sd = 1 / np.linalg.norm(np.linalg.inv(roots[:_ANCHORS_ALONE]), axis=1)
    return np.concatenate([*together, *map(np.diag, conditional_sd)])
