"""The combinations of parameters that the data determine, from draws of the posterior and prior.

Positive parameters are taken by their logarithms, so a sum of those is a product of powers.
Each combination is one parameter less its regression on the others, with as few others as will do.
That parameter then leaves, so no combination follows from the rest.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jmmc._errors import InputError, listed
from jmmc._results.record import Record

NOTE = "Some parameters are known only in combination: "
_DETERMINED = 0.5  # the share of its prior's sd that the data must have taken away
_SIMPLER = 1.3  # times the sd, that leaving out parameters may cost
_SLACK = 0.02  # of its prior's sd, that they may cost in any case
_ROUNDER = 1.1  # times the sd, that round exponents may cost
_STEPS = 1, 0.5, 0.1, 0.01  # to which exponents are rounded, once the smallest is 1
_TAILS = 0.002  # of the draws at each end, which are drawn in
_DRAWS = 4096
_TIED = 1e-6  # of its prior's sd: a combination that is so narrow is fixed by the prior itself


class Combination(NamedTuple):
    exponents: dict[str, float]
    is_positive: dict[str, bool]
    sd: float  # of its logarithm, if all its parameters are positive
    shrinkage: float

    def __str__(self) -> str:
        """A product of powers, times the exponential of a sum; or a sum alone."""
        powers = {name: x for name, x in self.exponents.items() if self.is_positive[name]}
        terms = [(name, x) for name, x in self.exponents.items() if name not in powers]
        total = " ".join(f"{'-' if x < 0 else '+'} {_number(abs(x), '{} ')}{k}" for k, x in terms)
        total = total.removeprefix("+ ")
        above = [name + _number(x, "^{}") for name, x in powers.items() if x > 0]
        below = [name + _number(-x, "^{}") for name, x in powers.items() if x < 0]
        above += [f"exp({total})"] * bool(total)
        return " / ".join([" · ".join(above) or "1", *below]) if powers else total

    @property
    def precision(self) -> str:
        """Completes "is known to ..."."""
        if not any(self.is_positive.values()):
            return f"± {self.sd:.2g}"
        return f"{100 * self.sd:.2g}%" if self.sd < 0.5 else f"a factor of {np.exp(self.sd):.3g}"


def _number(x: float, form: str) -> str:
    return "" if x == 1 else form.format(f"{x:.4g}")


class Combinations:
    """`draws` and `prior` have a column for each of `names`."""

    def __init__(self, names: Sequence[str], draws: np.ndarray, prior: np.ndarray) -> None:
        self.names = list(names)
        self._is_positive = np.asarray((draws > 0).all(0) & (prior >= 0).all(0))
        after, before = self._covariance(draws), self._covariance(prior)
        self._unit = np.sqrt(np.diag(before)) + 1e-300
        self._after, self._before = (x / np.outer(self._unit, self._unit) for x in (after, before))
        self.singles = [self._described(each) for each in np.diag(self._unit)]
        self.determined = sorted(self._found(), key=lambda each: -each.shrinkage)

    @classmethod
    def of(cls, record: Record) -> "Combinations":
        """Of the shared parameters."""
        if "prior" not in record.extras:
            raise InputError(
                "This result has no draws of its prior to compare with. Give proper priors, and "
                "fit with this version of jmmc."
            )
        is_parameter = np.isin(record.owners(), list(record.parameter_shapes()))
        kept, columns = np.flatnonzero(is_parameter & ~record.is_own()), record.columns()
        step = max(1, columns[0].size // _DRAWS)
        draws = np.array([columns[i].flat[::step] for i in kept]).reshape(len(kept), -1).T
        return cls(np.array(record.names())[kept].tolist(), draws, record.extras["prior"][:, kept])

    def table(self) -> pd.DataFrame:
        names = [f"{name}_" if name in ("shrinkage", "sd") else name for name in self.names]
        rows = [
            [*(each.exponents.get(name, 0.0) for name in self.names), each.shrinkage, each.sd]
            for each in self.determined
        ]
        index = pd.Index(list(map(str, self.determined)), name="combination")
        return pd.DataFrame(rows, index, [*names, "shrinkage", "sd"], float)

    def ridges(self) -> list[Combination]:
        """Those that tie parameters which are not determined alone."""
        loose = self.loose()
        return [each for each in self.determined if len(loose & each.exponents.keys()) > 1]

    def loose(self) -> set[str]:
        pairs = zip(self.names, self.singles, strict=True)
        return {name for name, alone in pairs if alone.shrinkage < _DETERMINED}

    def sentence(self, ridge: Combination) -> str:
        """What is known, and what is not."""
        loose = [name for name in ridge.exponents if name in self.loose()]
        unknown = f"none of {listed(loose)} is known alone"
        if len(loose) == 2:
            unknown = f"neither {loose[0]} nor {loose[1]} is known alone"
        if len(ridge.exponents) == 2:
            (a, x), (b, y) = ridge.exponents.items()
            across = {a: abs(y), b: -x * np.sign(y)}
            unknown = f"{ridge._replace(exponents=across)} is not known"
        return f"{ridge} is known to {ridge.precision}; {unknown}."

    def _covariance(self, x: np.ndarray) -> np.ndarray:
        x = x[np.isfinite(x).all(1)]
        x = np.where(self._is_positive, np.log(np.maximum(x, 1e-300)), x)
        # A heavy tail is drawn in along its ray, which keeps the point on any ridge.
        gaps = x - np.median(x, 0)
        reach = np.quantile(abs(gaps), 1 - 2 * _TAILS, 0) + 1e-300
        gaps /= np.maximum(1, (abs(gaps) / reach).max(1, keepdims=True, initial=0))
        return np.atleast_2d(np.cov(gaps.T)).reshape(len(x.T), len(x.T))

    def _sds(self, weights: np.ndarray) -> tuple[float, float]:
        """After the data and before, of weights in units of the prior's sds."""
        after, before = (max(weights @ x @ weights, 0) ** 0.5 for x in (self._after, self._before))
        return float(after), float(before)

    def _described(self, weights: np.ndarray) -> Combination:
        after, before = self._sds(weights)
        used = np.flatnonzero(weights)
        return Combination(
            {self.names[i]: round(float(weights[i] / self._unit[i]), 6) for i in used},
            {self.names[i]: bool(self._is_positive[i]) for i in used},
            after,
            1 - after / before if before > _TIED * np.abs(weights).max() else 0.0,
        )

    def _found(self) -> list[Combination]:
        left, found = list(range(len(self.names))), []
        precision = np.linalg.inv(self._after + _TIED**2 * np.eye(len(left)))
        while left:
            pivot = int(np.diag(precision).argmax())
            weights = np.zeros(len(self.names))
            weights[left] = _sparse_regression(precision, pivot)
            if (each := self._described(self._rounded(weights))).shrinkage >= _DETERMINED:
                found.append(each)
            precision = np.delete(np.delete(_without(precision, pivot), pivot, 0), pivot, 1)
            del left[pivot]
        return found

    def _rounded(self, weights: np.ndarray) -> np.ndarray:
        exponents, used = weights / self._unit, np.flatnonzero(weights)
        least = abs(exponents[used]).min()
        # Where the exponents differ widely, the largest is made 1.
        exponents /= np.sign(exponents[used[0]]) * (
            least if abs(exponents).max() < 10 * least else abs(exponents).max()
        )
        options = (np.round(exponents / step) * step * self._unit for step in _STEPS)
        limit = _ROUNDER * np.divide(*np.maximum(self._sds(weights), 1e-300))
        for option in itertools.filterfalse(lambda x: not x[used].all(), options):
            if np.divide(*np.maximum(self._sds(option), 1e-300)) <= limit:
                return option
        return exponents * self._unit


def _without(precision: np.ndarray, i: int) -> np.ndarray:
    """The precision of the other parameters, whatever that one is."""
    return precision - np.outer(precision[i], precision[i]) / precision[i, i]


def _sparse_regression(precision: np.ndarray, pivot: int) -> np.ndarray:
    """The weights of one parameter less its regression on others, by backward elimination."""
    sd, is_kept = precision[pivot, pivot] ** -0.5, np.ones(len(precision), bool)
    least = max(_SIMPLER * sd, sd + _SLACK) ** -2
    while is_kept.sum() > 1:
        others = np.flatnonzero(is_kept & (np.arange(len(is_kept)) != pivot))
        losses = precision[pivot, others] ** 2 / precision[others, others]
        if not precision[pivot, pivot] - losses.min() >= least:
            break
        precision = _without(precision, i := others[losses.argmin()])
        is_kept[i] = False
    return np.where(is_kept, precision[pivot] / precision[pivot, pivot], 0)
