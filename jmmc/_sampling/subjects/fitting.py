"""Fit a population's geometry to the chains' recent positions."""

from typing import Any

import numpy as np

from jmmc._sampling.proposal import columns, mixture
from jmmc._sampling.state import State
from jmmc._sampling.subjects.chains import PIECE, PRIOR_COST, PopulationChains, Swept, geometry_of
from jmmc._sampling.subjects.curvature import coupling, quadratic, solved
from jmmc._sampling.subjects.geometry import (
    SLOTS,
    VISITS,
    Axes,
    Centred,
    Common,
    Geometry,
    Own,
    Site,
)
from jmmc._sampling.target import Setting

_DIFFERENCE = 0.03  # in sds; far above an adaptive solver's jitter
_SITE_PAIRS, _SITE_POINTS = 4096, (4, 32)  # of a point and a subject, and the points of a site
_OUTLYING = 10.0  # times the median size of a subject's curvature, beyond which one counts less
_MOST_GAIN = 8.0  # in the logarithm of a likelihood's strength, for an sd of θ
_OWN_PAIRS, _OWN_POINTS = 2**18, (128, 2048)  # to which the subjects' mixtures are fitted
_INTRICATE, _MOST_INTRICATE = 0.4, 40  # a macro acceptance that asks for more components; subjects
_MOST_VISITS, _EXTRA_VISITS = 16, 1.0  # times the usual number, and on average beyond it
_PAIRS = 1024  # of a chain and a subject, that measure the stiffness
_CLIPPED = 0.005  # of each tail, before moments are taken
_WALK_RATE, _SHARED_RATE = 0.3, 0.33  # the acceptance aimed for
_CENTRED_STEPS = 6  # for each entry of θ that walks with the effects held, if a solve costs more
_REACH = 1e-4, 4.0
_ZETA = 0.3, 0.6  # even where the macro move does well, only micro moves leave a long tail quickly
_PRIOR_TRIES = 20  # at the aimed acceptance, that steady the estimate for a rare move


def first_geometry(chains: PopulationChains, state: State) -> Geometry:
    """From the chains' first positions, which are too few to learn the subjects' mixtures from."""
    theta, effects = chains.target.parts(state.ensemble.x)
    geometry = _with_moments(chains, state, theta, effects)
    return _with_steps(chains, state, geometry, theta, effects)


def refit(chains: PopulationChains, state: State, swept: Swept, effective: float) -> State:
    """New sites and moments from records that are worth `effective` independent points."""
    target, before = chains.target, geometry_of(state)
    u = np.swapaxes(swept.u[:, ::-1], 0, 1).reshape(-1, target.size)  # the latest first
    alive = np.isfinite(swept.terms.at(1.0))[:, ::-1].T.ravel()
    theta, effects = target.parts(u[alive] if alive.sum() >= PIECE else u)
    geometry = _with_moments(chains, state, theta, effects)
    some = _spread(len(theta), int(np.clip(_OWN_PAIRS / len(target.columns), *_OWN_POINTS)))
    z = chains.framed(geometry, theta[some], effects[some]).standardised
    geometry = geometry._replace(own=_own(before.own, z, swept, effective))
    geometry = _with_steps(chains, state, geometry, theta, effects)
    return state._replace(geometry=geometry)


def retuned(state: State, swept: Swept, times: np.ndarray) -> State:
    """Give the moves of θ to its slow entries. `times` are their autocorrelation times."""
    geometry, (tries, accepted, _) = geometry_of(state), swept.common
    if not len(times):
        return state
    rates = (accepted + _SHARED_RATE * _PRIOR_TRIES) / (tries + _PRIOR_TRIES)
    growth = np.exp(3 * (rates - _SHARED_RATE))
    lengths = (geometry.axes.length * growth[:-1]).clip(*_REACH)
    axes = shifted(geometry.axes, times)._replace(length=lengths)
    return state._replace(geometry=geometry._replace(axes=axes)).tuned(
        scale=float(np.clip(state.tuning.scale * growth[-1], *_REACH)),
        zeta=float(_zeta(rates[-1])),
    )


def shifted(axes: Axes, times: np.ndarray) -> Axes:
    """Halfway towards the entries whose autocorrelation times are long."""
    return axes._replace(weight=(axes.weight + times**2 / (times**2).sum()) / 2)


def _zeta(macro_rate: np.ndarray) -> np.ndarray:
    return np.clip(0.85 - macro_rate, *_ZETA)


def _spread(count: int, wanted: int) -> np.ndarray:
    """Rows that lie evenly among the records, and that belong to different chains."""
    stride = count // min(wanted, count)
    return np.arange(0, count, stride - (stride > 1 and stride % 2 == 0))[:wanted]


def _with_moments(chains: PopulationChains, state: State, theta: Any, effects: Any) -> Geometry:
    geometry = geometry_of(state)._replace(common=(common := _common(theta)))
    return with_sites(chains, state.ensemble.setting, geometry, theta, effects, common.sd)


def _with_steps(
    chains: PopulationChains, state: State, geometry: Geometry, theta: Any, effects: Any
) -> Geometry:
    """Shape the moves of θ to the information that the effects hold about it."""
    some = _spread(len(theta), max(8, _PAIRS // effects.shape[1]))
    theta, effects = theta[some], effects[some]
    z = chains.framed(geometry, theta, effects).standardised
    geometry = geometry._replace(common=_stiffened(chains, state, geometry, theta, z))
    return geometry._replace(centred=_centred(chains, state, geometry, theta, effects))


def _clipped(points: np.ndarray) -> np.ndarray:
    flat = np.nan_to_num(points.reshape(len(points), -1), posinf=1e100, neginf=-1e100)
    share = max(_CLIPPED, 1.5 / len(points))
    return flat.clip(*columns.quantiles(flat, [share, 1 - share])).reshape(points.shape)


def _common(theta: np.ndarray) -> Common:
    points, q = _clipped(theta), theta.shape[1]
    mean = points.mean(0)
    away = points - mean
    sd = np.sqrt((away**2).mean(0)) + 1e-12 * np.abs(mean) + 1e-150
    values, axes = np.linalg.eigh((away / sd).T @ (away / sd) / len(away))
    widths = np.sqrt(np.maximum(values, 1e-8))
    return Common(mean, sd[:, None] * axes * widths, (axes / widths).T / sd, np.zeros(q))


def _own(before: Own, z: np.ndarray, swept: Swept, effective: float) -> Own:
    """One component for each subject, and more for those whose macro moves have fared worst."""
    counts, (n, _, d), points = swept.own, z.shape, _clipped(z).swapaxes(0, 1)
    walk = (counts.micro_accepted + _WALK_RATE) / (counts.micro_tries + 1)
    rate = counts.macro_accepted / np.maximum(counts.macro_tries, 1)
    scale = (before.scale * np.exp(2 * (walk - _WALK_RATE))).clip(1e-6, 1.2)
    effective = np.minimum(n, np.maximum(effective, counts.macro_accepted / 2 + len(swept.u)))
    away = points - points.mean(1, keepdims=True)
    scales = away.mT @ away / n * (1 + d / effective[:, None, None] * np.eye(d)) + 1e-9 * np.eye(d)
    mixtures = mixture.for_each(points.mean(1), scales, SLOTS)
    was_intricate = np.isfinite(before.mixture.log_weight).sum(1) > 2
    order = np.argsort(rate - was_intricate, kind="stable")[:_MOST_INTRICATE]
    for i in order[(rate[order] < _INTRICATE) | was_intricate[order]]:
        mixture.put(mixtures, i, mixture.grown(points[i], effective[i], SLOTS))
    # Where some points lie far out in the component, chains will stick in that tail.
    distances = ((away @ np.linalg.inv(scales)) * away).sum(2)
    tails = (np.maximum(distances / d - 1, 0) ** 3).mean(1)
    return Own(mixtures, scale, _zeta(rate), visits_for(tails / np.median(tails)))


def visits_for(needs: np.ndarray) -> np.ndarray:
    """Each subject's steps in a sweep, by its need over the usual. Few may have many."""
    extra = VISITS * (np.nan_to_num(needs).clip(1, _MOST_VISITS) - 1)
    return VISITS + (extra / max(1, extra.mean() / _EXTRA_VISITS)).round().astype(int)


def with_sites(
    chains: PopulationChains,
    setting: Setting,
    geometry: Geometry,
    theta: Any,
    effects: Any,
    sd: Any,
) -> Geometry:
    """Average each subject's quadratic model over its posterior. `sd` is that of θ.

    The mean curvature carries the subjects with the least resistance.
    A subject on a curved ridge, or with two modes, then stays by its data, however wide it seems.
    """
    seen = chains.target.in_likelihood
    some = _spread(len(theta), int(np.clip(_SITE_PAIRS / effects.shape[1], *_SITE_POINTS)))
    theta, effects = theta[some], effects[some]
    local = quadratic(chains, setting, theta, effects)
    data = coupling(chains, setting, theta, effects, local, _DIFFERENCE * sd)
    informed = (np.linalg.inv(local.precision) * local.curvature).sum((2, 3))
    gain = data.narrowing.mean(0) / (informed.mean(0)[:, None] + 1e-9)
    gain = (gain * sd[seen]).clip(-_MOST_GAIN, _MOST_GAIN) / sd[seen]
    anchor = theta[:, seen].mean(0)
    strength = np.exp(((theta[:, seen] - anchor) @ gain.T).clip(-_MOST_GAIN, _MOST_GAIN))
    size = (local.curvature * np.linalg.inv(local.laws.precision)).sum((2, 3)) / strength + 1
    weights = np.minimum(1, _OUTLYING * np.median(size, 0) / size)
    weights = weights / weights.sum(0)

    def mean(x: np.ndarray, scale: Any = 1.0) -> np.ndarray:
        return np.einsum("ns,ns...->s...", weights / scale, x)

    # The whole density's slope has the mean 0, so as a control variate it takes the noise away.
    curvature = mean(local.curvature, strength)
    usual = local._replace(curvature=curvature * strength[..., None, None])
    step = solved(usual.precision, local.slope + local.prior_slope)
    slope = mean(local.slope - (usual.curvature @ step[..., None])[..., 0])
    pull = -mean(local.jacobian @ data.jacobian.mT, strength) - slope[..., None] * gain[:, None] / 2
    sites = Site(mean(effects), slope, curvature, pull, gain)
    return geometry._replace(sites=sites, anchor=anchor)


def _stiffened(
    chains: PopulationChains, state: State, geometry: Geometry, theta: Any, z: Any
) -> Common:
    """Turn θ's axes to those of the information that the standardised effects hold about it."""
    common, (n, subjects, _), q = geometry.common, z.shape, len(theta.T)
    steps = np.concatenate([np.zeros((1, q)), _DIFFERENCE * common.root.T])
    theta = (theta + steps[:, None]).reshape(n * (q + 1), q)
    framed = chains.framed(geometry, theta, np.tile(z, (q + 1, 1, 1)))
    terms = chains.look(state.ensemble.setting, theta, framed.effects)[0]
    levels = (terms.at(1.0) + framed.log_volume).reshape(q + 1, n, subjects)
    values, axes = np.linalg.eigh(_information(levels))
    return Common(common.mean, common.root @ axes, axes.T @ common.inverse_root, values.clip(0))


def _centred(
    chains: PopulationChains, state: State, geometry: Geometry, theta: Any, effects: Any
) -> Centred:
    target, common, (_, subjects, d) = chains.target, geometry.common, effects.shape
    free = np.setdiff1d(np.arange(target.shared_size), target.in_likelihood)
    root = np.zeros_like(common.root)
    if not len(free):
        return Centred(root, np.zeros((), int))
    sd = common.sd
    steps = np.concatenate([[0 * sd], _DIFFERENCE * np.diag(sd)[free]])
    levels = chains.laws(theta + steps[:, None], effects).base
    own = (common.inverse_root * sd)[:, free]
    values, axes = np.linalg.eigh(_information(levels) + own.T @ own)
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
