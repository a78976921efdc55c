"""A learned non-centring: the posterior becomes as wide at a high noise level as at a low one.

Each unknown noise level widens the directions that its own column determines. No ellipse has that
shape, so chains would stick where the noise is high. The map rescales those directions and leaves
the levels as they are, which gives it a plain inverse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from jmmc._sampling.proposal import columns, mixture
from jmmc._sampling.proposal.coordinates import Sample

_REACH = 1.0  # the largest log of a factor; the funnel move deals with deeper funnels
_CLEAR = 4.0  # standard errors of the correlation between a coordinate and the others' spread
_WORTHWHILE = 0.02  # the gain in log density for each point
_FEWEST = 20  # independent points for each coordinate
_SINGULAR = 1e6  # a condition number


class NonCentring(NamedTuple):
    """With gap = x − `centre`, the coordinates `dual` @ gap are divided by exp(`rates` @ gap)."""

    basis: Any
    dual: Any
    rates: Any  # it sees only those coordinates that it does not rescale
    centre: Any

    @classmethod
    def identity(cls, d: int) -> "NonCentring":
        return cls(*np.zeros((3, d, d)), np.zeros(d))  # type: ignore[call-arg]

    @classmethod
    def candidates(cls, sample: Sample) -> list["NonCentring"]:
        if not sample.is_final:
            return [cls.identity(sample.raw.shape[1])]
        centre = columns.quantiles(sample.points, [0.5])[0]
        return [_fitted(sample.points - centre, sample.effective)._replace(centre=centre)]

    def forward(self, x: Any) -> Any:
        return x + self._change(x - self.centre, -1)

    def inverse(self, y: Any) -> Any:
        return y + self._change(y - self.centre, 1)

    def log_jacobian(self, x: Any, y: Any) -> Any:
        gap = y - self.centre
        return self._or_zeros(lambda: -self._logs(gap).sum(-1), gap[..., 0])

    def _change(self, gap: Any, sign: int) -> Any:
        def change() -> Any:
            growth = gap.__array_namespace__().exp(sign * self._logs(gap)) - 1
            return (growth * (gap @ self.dual.T)) @ self.basis.T

        return self._or_zeros(change, gap)

    def _or_zeros(self, function: Callable[[], Any], like: Any) -> Any:
        """Most posteriors need no such map, and should not pay for one."""
        if isinstance(like, np.ndarray):
            return function() if self.rates.any() else np.zeros_like(like)
        return lax.cond(self.rates.any(), function, lambda: lax.full_like(like, 0))

    def _logs(self, gap: Any) -> Any:
        return (gap @ self.rates.T).clip(-_REACH, _REACH)


def _fitted(gaps: np.ndarray, effective: float) -> NonCentring:
    """From third moments, if it predicts better than chance would."""
    d = gaps.shape[1]
    if d == 1 or effective < _FEWEST * d:
        return NonCentring.identity(d)
    whole = mixture.single(gaps)
    levels = _levels(gaps, whole, effective)
    if not (k := len(levels)) or not np.linalg.cond(whole.root[0]) < _SINGULAR:
        return NonCentring.identity(d)
    # With the levels first, a triangular root makes the other coordinates their residuals.
    order = np.concatenate([levels, np.delete(np.arange(d), levels)])
    basis = np.empty((d, d))
    basis[order] = np.linalg.qr(whole.root[0][order].T)[1].T
    z = gaps @ np.linalg.inv(basis).T
    own, rest = z[:, :k].clip(-3, 3), z[:, k:]
    weights = (whole.df[0] + d) / (whole.df[0] + (z**2).sum(1))
    moments = np.array([(rest.T * weights * level) @ rest / (level @ level) for level in own.T])
    # The axes that the levels widen most unequally.
    uneven = moments - np.trace(moments, 0, 1, 2)[:, None, None] * np.eye(d - k) / (d - k)
    strongest = np.linalg.svd(uneven.reshape(k, -1), full_matrices=False)[2][0]
    axes = np.linalg.eigh(strongest.reshape(d - k, -1))[1]
    basis[:, k:] = basis[:, k:] @ axes
    inverse, rates = np.linalg.inv(basis), np.zeros((d, d))
    slopes = np.einsum("ij,sik,kj->js", axes, moments, axes) / 2
    rates[k:, levels] = slopes @ inverse[:k, levels]
    found = NonCentring(basis, inverse, rates, np.zeros(d))
    even = found.forward(gaps)
    gain = mixture.single(even).log_density(even) + found.log_jacobian(gaps, gaps)
    gain -= whole.log_density(gaps)
    price = _WORTHWHILE + (d - k) * (d + k) / 2 / effective
    return found if gain.mean() > price else NonCentring.identity(d)


def _levels(gaps: np.ndarray, whole: mixture.Mixture, effective: float) -> np.ndarray:
    """The coordinates that predict how far out the others lie. At most half of all."""
    z = gaps / np.linalg.norm(whole.root[0], axis=1)
    others = ((gaps @ whole.inverse[0].T) ** 2).sum(1, keepdims=True) - z**2
    far, z = np.log(np.maximum(others, 1e-3)), z.clip(-3, 3)
    far -= far.mean(0)
    clues = np.abs((far * z).mean(0)) / (far.std(0) * z.std(0) + 1e-300) * effective**0.5
    best = np.argsort(-clues)[: len(clues) // 2]
    return best[clues[best] > max(_CLEAR, clues.max() / 3)]
