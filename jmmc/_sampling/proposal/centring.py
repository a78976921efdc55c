"""Partial centring of a non-centred hierarchy (Papaspiliopoulos and others, 2007).

Where the data fix the products of a scale and its standardised effects, the posterior is a thin,
curved sheet, which those products make flat. Where they do not, the products would make a funnel.
So each principal direction of the effects is multiplied by the scale, to the power of the share of
its prior variance that the data remove. The target says which products the data see.
"""

from typing import Any, NamedTuple

import numpy as np

from jmmc._sampling.proposal import mixture
from jmmc._sampling.proposal.coordinates import Sample, few

_SAFE = 30.0  # the largest log of a factor


class Centring(NamedTuple):
    """The first three fields have a row for each scale."""

    scales: Any  # picks the scale's coordinate, which is no effect
    is_logit: Any  # whether that is the scale's logit, and not its logarithm
    powers: Any  # of the scale, for each direction
    directions: Any  # takes a point to its directions, in which the effects' prior is standard
    back: Any  # the inverse of that

    @classmethod
    def identity(cls, d: int) -> "Centring":
        """It is empty, and compiles to nothing."""
        return cls(np.zeros((0, d)), np.zeros(0), np.zeros((0, d)), *np.zeros((2, 0, 0)))

    @classmethod
    def candidates(cls, sample: Sample) -> list["Centring"]:
        whole, points = sample.hierarchies, few(sample.points)
        if not whole:
            return [cls.identity(points.shape[1])]
        return [whole.partial(whole._root(points), min(sample.effective, len(points)))]

    def idle(self) -> "Centring":
        """The identity, in these shapes."""
        return self._replace(powers=np.zeros_like(self.powers))

    def partial(self, root: np.ndarray, effective: float = np.inf) -> "Centring":
        """From whole centring, given a square root of the posterior's covariance."""
        inverse = np.linalg.solve(root, self.back)
        precision = inverse.T @ inverse
        turn, shares = np.eye(len(precision)), np.zeros(len(precision))
        for block in self.powers != 0:
            curvatures, axes = np.linalg.eigh(precision[np.ix_(block, block)])
            # Chance alone gives a sample curvatures up to this (Marchenko and Pastur).
            noise = (1 - np.sqrt(min(len(precision) / effective, 0.5))) ** -2
            shares[block] = np.where(curvatures > noise, 1 - 1 / np.maximum(curvatures, 1), 0)
            turn[np.ix_(block, block)] = axes.T
        return self._replace(
            powers=self.powers * shares, directions=turn @ self.directions, back=self.back @ turn.T
        )

    def forward(self, x: Any) -> Any:
        return self._scaled(x, 1)

    def inverse(self, y: Any) -> Any:
        return self._scaled(y, -1)

    def log_jacobian(self, x: Any, y: Any = None) -> Any:
        return self._logs(x).sum(-1) if len(self.powers) else 0.0

    def _scaled(self, x: Any, sign: int) -> Any:
        if not len(self.powers):
            return x
        factors = x.__array_namespace__().exp(sign * self._logs(x))
        return (factors * (x @ self.directions.T)) @ self.back.T

    def _logs(self, x: Any) -> Any:
        u = x @ self.scales.T
        logs = (u - self.is_logit * x.__array_namespace__().logaddexp(u, 0.0)) @ self.powers
        return logs.clip(-_SAFE, _SAFE)

    def _root(self, x: np.ndarray) -> np.ndarray:
        """Of the covariance at the usual scales. In the centred form, thin directions are flat."""
        logs = self._logs(x)
        return mixture.single(x * np.exp(logs - np.median(logs, 0))).root[0]
