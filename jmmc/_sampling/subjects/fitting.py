"""Fit a population's geometry to the chains' recent positions."""

from typing import Any

import numpy as np

from jmmc._sampling.proposal import columns
from jmmc._sampling.state import State
from jmmc._sampling.subjects.chains import PIECE, PRIOR_COST, PopulationChains, Swept, geometry_of
from jmmc._sampling.subjects.geometry import Centred, Common, Geometry, Own, Site

_POINTS_EACH = 6  # for each coefficient of a site's regressions
_DIFFERENCE = 0.03  # in sds; far above an adaptive solver's jitter
_OUTLYING = 6.0  # a tempered gradient, in units of the effects' spread, that gets less weight
_RIDGE = 1e-6
_MOST_GAIN = 8.0  # in the logarithm of a likelihood's strength, within the ensemble
_PAIRS = 1024  # of a chain and a subject, that measure the stiffness
_CLIPPED = 0.005  # of each tail, before moments are taken
_WALK_RATE, _SHARED_RATE = 0.3, 0.33  # the acceptance aimed for
_STIFF = 4.0  # beyond which θ also walks with the effects held
_CENTRED_STEPS = 6  # for each entry that does, if they cost no more than a solve
_REACH = 1e-4, 3.0


def refit(chains: PopulationChains, state: State, swept: Swept, is_fine: bool = False) -> State:
    """New sites and moments, and step lengths that follow the acceptance."""
    target, beta, before = chains.target, state.ensemble.beta, geometry_of(state)
    u = np.swapaxes(swept.u[:, ::-1], 0, 1).reshape(-1, target.size)  # the latest first
    alive = np.isfinite(swept.terms.at(1.0))[:, ::-1].T.ravel()
    theta, effects = target.parts(u[alive] if alive.sum() >= PIECE else u)
    geometry = before._replace(common=_common(theta, None if is_fine else before.common))
    if beta:
        coefficients = 2 + effects.shape[2] + len(target.in_likelihood)
        n = PIECE * -(-_POINTS_EACH * coefficients // PIECE) * (3 if is_fine else 1)
        some = np.linspace(0, len(theta) // (1 if is_fine else 2), n, endpoint=False).astype(int)
        geometry = _with_sites(chains, state, geometry, theta[some], effects[some])
    some = np.arange(0, len(theta), max(1, len(theta) // (1024 if is_fine else 128)))
    z = chains.framed(geometry, beta, theta[some], effects[some]).standardised
    geometry = geometry._replace(own=_own(before.own, z, swept))
    geometry = geometry._replace(common=_stiffened(chains, state, geometry, theta[some], z))
    geometry = geometry._replace(centred=_centred(chains, state, geometry, theta, effects))
    rate = swept.common.macro_accepted / max(swept.common.macro_tries, 1)
    reach = np.clip(state.tuning.scale * np.exp(3 * (rate - _SHARED_RATE)), *_REACH)
    return state._replace(geometry=geometry).tuned(scale=float(reach))


def _clipped(points: np.ndarray) -> np.ndarray:
    flat = np.nan_to_num(points.reshape(len(points), -1), posinf=1e100, neginf=-1e100)
    share = max(_CLIPPED, 1.5 / len(points))
    return flat.clip(*columns.quantiles(flat, [share, 1 - share])).reshape(points.shape)


def _common(theta: np.ndarray, before: Common | None) -> Common:
    """Around the mean of `before`, if given, so that a travelling ensemble takes longer steps."""
    points, q = _clipped(theta), theta.shape[1]
    mean = points.mean(0)
    away = points - (mean if before is None else before.mean)
    sd = np.sqrt((away**2).mean(0)) + 1e-12 * np.abs(mean) + 1e-150
    values, axes = np.linalg.eigh((away / sd).T @ (away / sd) / len(away))
    widths = np.sqrt(np.maximum(values, 1e-8))
    return Common(mean, sd[:, None] * axes * widths, (axes / widths).T / sd, np.zeros(q))


def _own(before: Own, z: np.ndarray, swept: Swept) -> Own:
    counts, z = swept.own, _clipped(z)
    walk = (counts.micro_accepted + _WALK_RATE) / (counts.micro_tries + 1)
    scale = (before.scale * np.exp(2 * (walk - _WALK_RATE))).clip(1e-6, 3)
    zeta = (0.8 - 2 * counts.macro_accepted / np.maximum(counts.macro_tries, 1)).clip(0.1, 0.6)
    return Own(z.mean(0), z.var(0).clip(1e-6, 1e12), scale, zeta)


def _with_sites(
    chains: PopulationChains, state: State, geometry: Geometry, theta: Any, effects: Any
) -> Geometry:
    """Regress each subject's gradients on its effects, which matches the posterior's moments.

    Unlike a sample covariance, that is exact for a Gaussian likelihood and for a flat one.
    """
    target, seen, d = chains.target, chains.target.in_likelihood, effects.shape[2]
    centre, anchor = np.median(effects, 0), np.median(theta[:, seen], 0)
    sd = columns.robust_sd(effects.reshape(len(effects), -1)).reshape(centre.shape)
    shared_sd = columns.robust_sd(theta)
    moved = [(theta, effects + _DIFFERENCE * sd * unit) for unit in np.eye(d)]
    moved += [(theta + _DIFFERENCE * shared_sd * e, effects) for e in np.eye(len(shared_sd))[seen]]
    points = map(np.concatenate, zip((theta, effects), *moved, strict=True))
    found = target.subject_terms(state.ensemble.setting, *points).likelihood
    level, *others = found.reshape(-1, *effects.shape[:2]).transpose(0, 2, 1)
    with np.errstate(all="ignore"):
        # From here on arrays are (subjects, points, ...), and in units of the sds.
        gradients = np.stack([(other - level) / _DIFFERENCE for other in others], -1)
        is_finite = np.isfinite(gradients).all(-1)
        gradients = np.where(is_finite[..., None], gradients, 0).clip(-1e100, 1e100)
        size = state.ensemble.beta * np.abs(gradients).max(-1)
        usual = np.maximum(_OUTLYING, 3 * np.median(size, 1, keepdims=True))
        weights = is_finite * (usual / np.maximum(size, usual)) ** 2
    x = ((effects - centre) / sd).swapaxes(0, 1)
    delta = (theta[:, seen] - anchor) / shared_sd[seen]
    place = np.concatenate([x, np.broadcast_to(delta, (len(x), *delta.shape))], -1)
    level = np.where(is_finite, level, 0)[..., None].clip(-1e100, 1e100)
    # A noise level's score is linear in the log likelihood itself, whatever the shape of that.
    by_shared = _regress(np.concatenate([place, level], -1), gradients[..., d:], weights)[1]
    gain = by_shared[:, -1].clip(-_MOST_GAIN, _MOST_GAIN)
    strength = np.exp((gain @ delta.T).clip(-_MOST_GAIN, _MOST_GAIN))[..., None]
    slope, by_own = _regress(place, gradients[..., :d] / strength, weights)
    values, axes = np.linalg.eigh(-(by_own[:, :d] + by_own[:, :d].mT) / 2)
    curvature = axes * values.clip(0)[:, None] @ axes.mT
    sites = Site(
        centre=centre,
        slope=(slope + _DIFFERENCE / 2 * curvature.diagonal(0, 1, 2)) / sd,  # a forward difference
        curvature=curvature / sd[:, None] / sd[..., None],
        coupling=by_shared[:, :d] / sd[..., None] / shared_sd[seen],
        gain=gain / shared_sd[seen],
    )
    return geometry._replace(sites=sites, anchor=anchor)


def _regress(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each subject, the weighted least squares intercepts and coefficients."""
    shares = (weights / (weights.sum(1, keepdims=True) + 1e-300))[:, None]
    means = shares @ x, shares @ y
    x, y = x - means[0], y - means[1]
    sd = np.sqrt(shares @ x**2) + 1e-150
    left = (x / sd).mT * shares
    slopes = np.linalg.solve(left @ (x / sd) + _RIDGE * np.eye(x.shape[2]), left @ y) / sd.mT
    return (means[1] - means[0] @ slopes)[:, 0], slopes


def _stiffened(
    chains: PopulationChains, state: State, geometry: Geometry, theta: Any, z: Any
) -> Common:
    """Turn θ's axes to those of the information that the standardised effects hold about it."""
    common, beta, (_, subjects, _), q = geometry.common, state.ensemble.beta, z.shape, len(theta.T)
    n = min(len(z), max(8, _PAIRS // subjects))
    steps = np.concatenate([np.zeros((1, q)), _DIFFERENCE * common.root.T])
    theta = (theta[:n] + steps[:, None]).reshape(n * (q + 1), q)
    framed = chains.framed(geometry, beta, theta, np.tile(z[:n], (q + 1, 1, 1)))
    terms = chains.target.subject_terms(state.ensemble.setting, theta, framed.effects)
    levels = (terms.at(beta) + framed.log_volume).reshape(q + 1, n, subjects)
    values, axes = np.linalg.eigh(_information(levels))
    return Common(common.mean, common.root @ axes, axes.T @ common.inverse_root, values.clip(0))


def _centred(
    chains: PopulationChains, state: State, geometry: Geometry, theta: Any, effects: Any
) -> Centred:
    target, common, (_, subjects, d) = chains.target, geometry.common, effects.shape
    free = np.setdiff1d(np.arange(target.shared_size), target.in_likelihood)
    root, n = np.zeros_like(common.root), min(len(theta), max(8, _PAIRS // subjects))
    if not len(free) or common.stiffness.max() < _STIFF:
        return Centred(root, np.zeros((), int))
    sd = np.sqrt((common.root**2).sum(1))
    steps = np.concatenate([[0 * sd], _DIFFERENCE * np.diag(sd)[free]])
    moved = np.concatenate(theta[:n] + steps[:, None]), np.tile(effects[:n], (len(steps), 1, 1))
    levels = target.subject_terms(state.ensemble.setting, *moved).base
    own = (common.inverse_root * sd)[:, free]
    values, axes = np.linalg.eigh(_information(levels.reshape(-1, n, subjects)) + own.T @ own)
    root[np.ix_(free, free)] = sd[free, None] * axes * 2.4 / np.sqrt(len(free) * values.clip(1e-12))
    affordable = state.ensemble.setting.cost / (PRIOR_COST * d * subjects)
    return Centred(root, np.array(int(np.clip(affordable, 1, _CENTRED_STEPS * len(free)))))


def _information(levels: np.ndarray) -> np.ndarray:
    """The variance of each subject's score, summed. `levels` are (steps + 1, points, subjects)."""
    with np.errstate(all="ignore"):
        scores = np.nan_to_num((levels[1:] - levels[0]) / _DIFFERENCE, posinf=0, neginf=0)
    scores = (scores - np.median(scores, 1, keepdims=True)).clip(-1e100, 1e100)
    # A few chains that are far from the rest must not set the step for all.
    sizes = (scores**2).sum((0, 2))
    scores *= np.sqrt(np.minimum(1, 3 * np.median(sizes) / (sizes + 1e-300)))[:, None]
    scores = scores.reshape(len(scores), levels[0].size)
    return scores @ scores.T / levels.shape[1]
