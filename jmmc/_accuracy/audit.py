"""What a solver's error does to the means, the sds and the evidence that a fit reports.

Reweighting the draws by the reference's density over the fast solver's would give the right answer.
So each point's error counts by the weight that it misplaces, times its influence on each moment.
Those are the moments of the parameters, and of their combinations along the principal axes.
Chains cannot enter where the fast solver is far too low, so there are also points a small step from
the draws, and probes that go outwards from each parameter's extremes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmmc._accuracy.axes import Axes
from jmmc._accuracy.solvers import Reference
from jmmc._compile.pieces import in_pieces
from jmmc._sampling.target import Terms

POSTERIOR_ERROR = 0.01  # in sds for a mean, as a share for an sd, and in the log evidence
AUDITED = 512
STEP = 0.1  # to a draw's neighbour, as a share of the difference of two other draws
_PUSHES = np.array([1.0, 2.0, 4.0, 8.0])  # of the probes, in sds
_WIDTHS = np.array([1.0, 1.5, 3.0, 6.0])  # of the stretch that each stands for
_OUTERMOST = 6  # draws, whose spacing gives the density at an extreme
_FOR_AXES, _AT_ONCE = 4096, 8192  # draws
_NEGLIGIBLE = POSTERIOR_ERROR / 5
FAINT = 12.0  # a log density this far below its draw's is not worth a second reference solver


class Subsample(NamedTuple):
    """Draws that stand for all, each for its share of them."""

    rows: np.ndarray
    shares: np.ndarray


def subsample(values: np.ndarray, n: int = AUDITED) -> Subsample:
    """The extremes, and other rows with a chance that grows with their influence."""
    some = values[:: -(-len(values) // _FOR_AXES)]
    axes = Axes.of(some, np.full(len(some), 1 / len(some)))
    mean, sd = values.mean(0), np.array([column.std() + 1e-150 for column in values.T])

    def distances(x: np.ndarray) -> np.ndarray:
        """In sds, and at least 1: the largest along any axis, and that along any parameter."""
        along = np.nan_to_num(axes.distances(x).max(0, initial=1), posinf=1)
        return np.column_stack([along, np.abs((x - mean) / sd).max(1, initial=1)])

    along_axes, along_parameters = in_pieces(distances, values, _AT_ONCE).T
    influence = np.maximum(along_axes, along_parameters) ** 2
    extremes = [along_axes.argmax(), *(f(x) for x in values.T for f in (np.argmin, np.argmax))]
    influence[extremes] = 0
    chances = np.minimum(max(n - len(extremes), n // 2) * influence / (influence.sum() or 1), 1)
    chances[extremes] = 1
    # Systematic, at a phase that changes from pick to pick so as not to follow one chain.
    edges = np.cumsum(np.where(chances < 1, chances, 0))
    marks = np.arange(int(edges[-1])) + np.random.default_rng(0).random(int(edges[-1]))
    rows = np.concatenate([np.flatnonzero(chances == 1), np.searchsorted(edges, marks)])
    rows = np.random.default_rng(0).permutation(rows)
    return Subsample(rows, 1 / chances[rows] / (1 / chances[rows]).sum())


class Audit(NamedTuple):
    """`x` holds the draws, then as many neighbours, and then the probes."""

    x: np.ndarray
    reference: Reference
    terms: Terms  # of the setting in use
    shares: np.ndarray  # of the posterior, where the log density is at `level`
    level: np.ndarray
    influence: np.ndarray  # (points, figures): on the evidence, each mean and each sd
    draws: int

    def weights(self, terms: Terms) -> np.ndarray:
        return self.shares * np.exp(np.minimum(terms.at(1.0) - self.level, 50))

    def error(self, terms: Terms) -> float:
        """The most that the errors of `terms` can move one of the figures."""
        # What the reference could not solve has no weight there, and so counts as wrong.
        fast, exact = self.weights(terms), self.weights(self.reference.terms)
        moved, agreed = (
            np.split(weights[:, None] * self.influence, [self.draws, 2 * self.draws])
            for weights in (np.abs(fast - exact), np.minimum(fast, exact))
        )
        lines, own = (x[2].reshape(-1, len(_PUSHES), x[2].shape[1]).sum(1) for x in (moved, agreed))
        # Where both solvers find that a far tail makes an sd larger, the error is a share of that.
        lines = lines / np.maximum(own, 1)
        return float(max(moved[0].sum(0).max(), moved[1].sum(0).max(), lines.max()))

    def relevant(self) -> np.ndarray:
        """The points that a solver must be able to solve."""
        stakes = self.weights(self.reference.terms) * self.influence.max(1)
        return stakes > np.where(
            np.arange(len(stakes)) < 2 * self.draws, 0.01 * self.shares, _NEGLIGIBLE
        )

    def has_unsolved_draws(self) -> bool:
        """Whether the reference ran out of steps at so many draws that no solver could pass."""
        is_unsolved = ~self.reference.known[: self.draws]
        return bool(self.shares[: self.draws][is_unsolved].sum() > POSTERIOR_ERROR)

    def failures_nearby(self) -> np.ndarray:
        """The draws beside which even the reference fails."""
        terms, near = self.reference.terms, slice(self.draws, 2 * self.draws)
        return np.flatnonzero((np.isnan(terms.likelihood) & np.isfinite(terms.base))[near])

    def failed_nearby(self) -> float:
        return float(self.shares[self.failures_nearby()].sum())


def audit(
    x: np.ndarray,
    shares: np.ndarray,
    fast: Callable[[np.ndarray], Terms],
    exact: Callable[[np.ndarray, np.ndarray], Reference],
) -> Audit:
    """`exact` is told which of the points must not be left unsolved."""
    n = len(x)
    near = x + STEP * (np.roll(x, 1, 0) - np.roll(x, 2, 0))
    probes = _probes(x, shares)
    points = np.concatenate([x, near, probes.x])
    anchors = np.concatenate([np.arange(n), np.arange(n), probes.anchors])
    terms = fast(points)
    found = terms.at(1.0)
    reference = exact(points, found > found[anchors] - FAINT)
    # A point counts as its draw does, unless both solvers put it lower.
    level = np.maximum(found[anchors], np.minimum(found, reference.terms.at(1.0)))
    level = np.where(np.isfinite(level), level, np.inf)
    with np.errstate(all="ignore"):
        centred = reference.values - shares @ reference.values[:n]
        z = np.nan_to_num(np.abs(centred) / np.sqrt(shares @ centred[:n] ** 2), posinf=0).clip(
            0, 1e50
        )
    # Only the draws are measured along their own axes, which flatter them against any other point.
    along = Axes.of(reference.values[:n], shares).distances(reference.values[:n])
    z = np.column_stack([z, np.pad(np.nan_to_num(along.T, posinf=0), [(0, len(z) - n), (0, 0)])])
    influence = np.column_stack([np.ones(len(z)), z, z**2 / 2])
    all_shares = np.concatenate([shares, shares, probes.shares])
    return Audit(points, reference, terms, all_shares, level, influence, n)


class _Probes(NamedTuple):
    anchors: np.ndarray  # the extreme draw that each sets out from
    x: np.ndarray
    shares: np.ndarray  # if the density stayed as it is at that draw


def _probes(x: np.ndarray, shares: np.ndarray) -> _Probes:
    """In the order of the direction, the parameter, the side and the push."""
    centred = x - shares @ x
    sd = np.sqrt(shares @ centred**2) + 1e-300
    z = (centred / sd).T
    order = z.argsort(1)
    outer = np.stack([order, order[:, ::-1]], 1)[..., : _OUTERMOST + 1]
    places = np.take_along_axis(z[:, None], outer, 2)
    density = shares[outer[..., :-1]].sum(2) / np.maximum(np.ptp(places, axis=2), 0.2)
    # The other parameters stay as they are, or follow as a regression on this one says.
    axes = np.stack([np.eye(len(z)), (z * shares) @ z.T]) * sd
    pushes = np.outer([-1, 1], _PUSHES)[..., None] * axes[:, :, None, None]
    probes = x[outer[..., :1]] + pushes
    anchors, shares = (
        np.broadcast_to(each, probes.shape[:-1]).ravel()
        for each in (outer[..., :1], density[..., None] * _WIDTHS)
    )
    return _Probes(anchors, probes.reshape(-1, len(z)), shares)
