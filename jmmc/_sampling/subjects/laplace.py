"""Stage 2 for a population: draw θ around its peaks, and each subject around its modes."""

import numpy as np
from scipy.special import logsumexp

from jmmc._sampling.modes.gauss_newton import Climbs
from jmmc._sampling.state import Search
from jmmc._sampling.subjects import effects as own
from jmmc._sampling.subjects.cells import MOST_WALLS, Cell
from jmmc._sampling.subjects.chains import PopulationChains
from jmmc._sampling.subjects.curvature import quadratic, solved
from jmmc._sampling.subjects.shared_climb import Marginal, carried, marginal
from jmmc._sampling.weights import normalised, resample

_NEGLIGIBLE = 7.0  # a log mass this far below the largest
_SAME = 2.0  # in sds, the root mean square distance within which two climbs have found one peak
_MOST_PEAKS = MOST_WALLS + 1
_FEWEST_CHAINS = 2  # at each peak, since Laplace's method may be far off in its mass
_SEARCHES = 2, 32  # for the modes of each subject
_SEARCH_SOLVES = 100  # that one of those takes
_TRIES = 4  # draws of each subject, of which one is kept by its weight
SOLVES_EACH = 2 * _TRIES  # that a point typically takes
_SHRINKINGS = 1.0, 0.5, 0.2, 0.0  # of θ's steps, where the posterior is narrower than it seems
_MISFIT = 10.0  # in log density, beyond the fall that a Gaussian would give
_AT_ONCE = 2**22  # numbers


def approximate(
    chains: PopulationChains, search: Search, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """`n` points, with each subject near its best mode, and the log evidence."""
    found = _peaks(chains, search)
    counts = np.bincount(resample(rng, normalised(found.log_mass), n), minlength=len(found.x))
    points = [
        _around(chains, search, u[None], count, rng)
        for u, count in zip(found.x, counts, strict=True)
        if count
    ]
    return np.concatenate(points), float(logsumexp(found.log_mass))


def first_positions(
    chains: PopulationChains, search: Search, cell: Cell, rng: np.random.Generator
) -> np.ndarray:
    """A point for each chain. Every peak in the cell has some, and so has every subject's mode."""
    found, n = peaks_in(chains, search, cell), chains.strategy.population
    picks = resample(rng, normalised(found.log_mass), n - _FEWEST_CHAINS * len(found.x))
    counts = _FEWEST_CHAINS + np.bincount(picks, minlength=len(found.x))
    points = []
    for peak, count in zip(found.x, counts, strict=True):
        u = _around(chains, search, _with_other_modes(chains, search, peak, rng), count, rng)
        points.append(np.where(cell.holds(chains.target.parts(u)[0])[:, None], u, peak))
    return np.concatenate(points)


def peaks_in(chains: PopulationChains, search: Search, cell: Cell) -> Climbs:
    found = _peaks(chains, search)
    return found.take(np.flatnonzero(cell.holds(chains.target.parts(found.x)[0])))


def _peaks(chains: PopulationChains, search: Search) -> Climbs:
    """The heaviest distinct ones."""
    climbs, sd, kept = search.climbs, search.prior_sd, list[int]()
    rows = np.argsort(-climbs.log_mass, kind="stable")
    rows = rows[climbs.log_mass[rows] >= climbs.log_mass.max() - _NEGLIGIBLE]
    while len(rows) and len(kept) < _MOST_PEAKS:
        found = marginal(chains, search.setting, climbs.x[rows[:1]], sd)
        theta = chains.target.parts(climbs.x[rows])[0] / sd
        squares = (((theta - theta[0]) @ found.axes[0]) ** 2 * found.curvatures[0]).sum(1)
        kept, rows = [*kept, rows[0]], rows[squares > _SAME**2 * len(sd)]
    return climbs.take(kept)


def _with_other_modes(
    chains: PopulationChains, search: Search, u: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Copies of a peak, in which each subject is at one of its modes, by their masses."""
    target, setting = chains.target, search.setting
    price = _SEARCH_SOLVES * (setting.cost + chains.algebra)
    n = int(np.clip(chains.strategy.unit / 2 / price, *_SEARCHES))
    theta, effects = target.parts(np.tile(u, (n, 1)))
    effects[1:] = own.started(chains, setting, theta[1:], rng)
    effects = own.climbed(chains, setting, theta, effects)
    local = quadratic(chains, setting, theta, effects)
    slope = local.slope + local.prior_slope
    left = (slope * solved(local.precision, slope)).sum(-1) / 2  # that the climb could still gain
    masses = np.where(left < 1, local.log_masses(), -np.inf)
    masses[0] = np.maximum(masses[0], np.nan_to_num(local.log_masses()[0], neginf=-1e300))
    levels = masses[:, None] + rng.gumbel(size=(n, *masses.shape))
    return target.whole(theta, own.picked(np.repeat(effects[:, None], n, 1), levels))


def _around(
    chains: PopulationChains, search: Search, starts: np.ndarray, n: int, rng: np.random.Generator
) -> np.ndarray:
    found = marginal(chains, search.setting, starts, search.prior_sd)
    each = -(-n // len(starts))
    size = len(starts) * found.local.curvature[0].size * _TRIES
    lots = np.array_split(np.arange(each), min(each, -(-each * size // _AT_ONCE)))
    drawn = [_drawn(chains, search, found, starts, len(lot), rng) for lot in lots]
    return np.concatenate(drawn).reshape(-1, starts.shape[1])[:n]


def _drawn(
    chains: PopulationChains,
    search: Search,
    found: Marginal,
    starts: np.ndarray,
    n: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Of the shape (n, starts, parameters). A draw that proves far too low is pulled inwards."""
    target, sd = chains.target, search.prior_sd
    noise = rng.standard_normal((n, len(starts), len(sd)))
    steps = (found.axes @ (noise / np.sqrt(found.curvatures))[..., None])[..., 0]
    peak = found.local.laws.log_prior + found.local.log_masses().sum(1)
    lowest = (
        peak - (noise**2).sum(-1) / 2 - _MISFIT - len(target.columns) * target.columns.shape[1] / 8
    )
    u, is_wanting = np.repeat(starts[None], n, 0), np.ones((n, len(starts)), bool)
    for shrinking in _SHRINKINGS:
        rows = np.flatnonzero(is_wanting.any(1))
        theta, modes, precision = carried(chains, found, starts, shrinking * steps[rows], sd)
        z = rng.standard_normal((_TRIES, *modes.shape))
        z[0] *= shrinking > 0  # in the end the mode itself is on offer
        options = modes + (own.root_of(precision) @ z[..., None])[..., 0]
        log_weights = chains.look(search.setting, theta, options)[0].at(1.0) + (z**2).sum(-1) / 2
        log_weights -= np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
        level = chains.laws(theta).log_prior + (logsumexp(log_weights, 0) - np.log(_TRIES)).sum(-1)
        effects = own.picked(options, log_weights + rng.gumbel(size=log_weights.shape))
        is_taken = is_wanting[rows] & (level > (lowest[rows] if shrinking else -np.inf))
        u[rows] = np.where(is_taken[..., None], target.whole(theta, effects), u[rows])
        is_wanting[rows] &= ~is_taken
        if not is_wanting.any():
            break
    return u
