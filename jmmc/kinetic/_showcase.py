"""The three cases that `jmmc kinetic` runs."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

from jmmc import mmc
from jmmc.kinetic._equations import boltzmann, fokker_planck, micro_macro
from jmmc.kinetic._evolution import Evolution
from jmmc.kinetic._grid import Grid
from jmmc.kinetic._particles import particles

REGIMES = ("fokker-planck", "micro-macro", "boltzmann")
_STEPS = {"fokker-planck": (0.1, 0.05, 0.025, 0.005), "boltzmann": (0.5, 0.25, 0.125, 0.02)}
_TIMES = np.array([0, 0.5, 1, 1.5, 2, 3, 4])


@dataclass
class Study:
    regime: str
    equation: Evolution
    runs: dict[float, Evolution]  # particles, by h
    closed: Evolution | None = None

    @property
    def finest(self) -> Evolution:
        return self.runs[min(self.runs)]

    def gaps(self) -> np.ndarray:
        """For each h, the largest gap in mean or variance."""
        exact = np.hstack([self.equation.mean, self.equation.variance])
        return np.array(
            [abs(np.hstack([r.mean, r.variance]) - exact).max() for r in self.runs.values()]
        )

    def order(self) -> float:
        """Without the finest h, whose gap is mostly sampling noise."""
        return float(np.polyfit(np.log(list(self.runs))[:-1], np.log(self.gaps()[:-1]), 1)[0])

    def summary(self) -> pd.DataFrame:
        methods = {"particles": self.finest, "equation": self.equation, "closure": self.closed}
        return pd.concat(
            pd.DataFrame({"regime": self.regime, "method": method, "s": e.times}).assign(
                mean=e.mean[:, 0], variance=e.variance[:, 0], entropy=e.entropy
            )
            for method, e in methods.items()
            if e is not None
        )

    def remarks(self) -> list[str]:
        lines = [
            f"{self.regime}: largest gap {self.gaps()[-1]:.4f} at h = {min(self.runs):g}, "
            f"shrinking as h^{self.order():.2f}; entropy decay rate {self.equation.decay_rate:.3f}."
        ]
        if self.closed is not None and self.closed.closure_error is not None:
            lines.append(
                f"  Largest Gaussian closure error: {self.closed.closure_error.max():.3f} in L1."
            )
        return lines


def _normal(x: Any) -> Any:
    return -0.5 * (x**2).sum()


def study(regime: str, n: int, cells: int, seed: int) -> Study:
    grid, moments, closed = Grid(-8, 8, cells), None, None
    if regime == "fokker-planck":
        kernel, start = mmc.Kernel(_normal, mmc.Gaussian(1.0), mmc.barker), dist.Normal(3.0, 0.5)
        equation = fokker_planck(kernel, grid, start, _TIMES)
    elif regime == "boltzmann":
        kernel, start = mmc.Kernel(_normal, mmc.Gaussian(1.0)), dist.Normal(2.0, 0.5)
        equation = boltzmann(kernel, grid, start, _TIMES)
    else:
        kernel = mmc.Kernel(_normal, mmc.MicroMacro(mmc.Gaussian(0.7), mmc.Macro(None), 0.5))
        moments = mmc.Moments(np.array([0.5]), np.array([1.5]))  # type: ignore[arg-type]
        parts = dist.Normal(2.0, 0.4), dist.Normal(1.5, 0.7)
        start = dist.MixtureGeneral(dist.Categorical(np.array([0.2, 0.8])), list(parts))
        split: Any = {"zeta": lambda s: 0.4 - 0.2 * jnp.exp(-s), "gamma": 1.0, "moments": moments}
        equation, closed = (
            micro_macro(kernel, grid, parts, _TIMES, closure=closure, **split)
            for closure in ("grid", "gaussian")
        )
    scaling = "fokker-planck" if regime == "fokker-planck" else "boltzmann"
    runs = {
        h: particles(
            kernel, grid, start, _TIMES, regime=scaling, h=h, n=n, moments=moments, seed=seed
        )
        for h in _STEPS[scaling]
    }
    return Study(regime, equation, runs, closed)
