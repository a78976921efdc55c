"""Run one experiment for many independent chains."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from jmmc import mmc
from jmmc._compile.xla.hints import one_kernel, tuned_jit
from jmmc._errors import (
    InputError,
    fits_in_memory,
    one_of,
    positive_number,
    seed_number,
    whole_number,
)
from jmmc.paper import _kernels
from jmmc.paper._kernels import FIRST_POINTS, HIGH, LOW, Split
from jmmc.paper._lorenz import TRUTH, Flow, observations, perturbed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXPERIMENTS = (
    "fixed-gaussian",
    "fixed-gradient",
    "running-gaussian",
    "running-micro-macro",
    "coin-flip",
)


@dataclass(frozen=True)
class Experiment:
    """Arrays have the leading axes (chains, steps), burn-in included."""

    name: str
    horizon: float
    solver: str
    initial: np.ndarray  # each chain's P₀, of shape (chains, 100, 3)
    path: np.ndarray
    accepted: np.ndarray
    macro: np.ndarray  # whether the step took the macro branch
    zeta: np.ndarray

    @property
    def draws(self) -> np.ndarray:
        """The paper's P_N: the path without its first tenth."""
        return self.path[:, self.path.shape[1] // 10 :]

    def summary(self) -> pd.DataFrame:
        """Of `draws`; but `accepted` and `macro_share` are fractions of all steps."""
        draws = self.draws.reshape(-1, 3)
        columns = {"mean": draws.mean(0), "sd": draws.std(0)}
        columns["on_wall"] = ((draws <= LOW) | (draws >= HIGH)).mean(0)
        shares = {"accepted": self.accepted.mean(), "macro_share": self.macro.mean()}
        return pd.DataFrame(
            {"experiment": self.name, "parameter": list(TRUTH), **columns, **shares}
        )

    def plot(self) -> "Figure":
        """The paper's figure: histograms of x₂, x₃, v₂ and v₃ under P₀ and P_N."""
        from jmmc.paper import _figures

        return _figures.histograms(
            self.name, self.initial, self.draws, Flow(self.solver), self.horizon
        )


def check(
    name: str, horizon: Any, steps: Any, data: Any, chains: Any, solver: Any, gradient: Any
) -> None:
    one_of("The experiment", name, EXPERIMENTS)
    one_of("gradient", gradient, ("bounded", "raw", "one-step"))
    Flow(solver)
    if positive_number("horizon (T)", horizon) > 1000:
        raise InputError(f"horizon (T) is {horizon:g}; use at most 1000.")
    steps, data = whole_number("steps (N)", steps, 1), whole_number("data (K)", data, 1)
    size = whole_number("chains", chains, 1) * (100.0 * steps + 5000) + 400.0 * data
    fits_in_memory("This experiment", size, "Lower the chains, the steps or the data.")
    if steps > data:
        raise InputError(
            f"Step n uses datum n, so the {steps:,} steps (N) need as many data, and there are "
            f"{data:,} (K). Raise K or lower N."
        )


def run(
    name: str,
    *,
    horizon: float = 25.0,
    steps: int = 10_000,
    data: int = 10_000,
    chains: int = 16,
    solver: str = "tsit5",
    gradient: str = "bounded",
    seed: int = 0,
) -> Experiment:
    """One of `EXPERIMENTS`. `horizon`, `steps` and `data` are the paper's T, N and K.

    `solver` is "tsit5" or "dopri5" in fixed steps, or "bosh3" with ode23's tolerances.
    `gradient` is the exact one, "bounded" or "raw", or the paper's "one-step" formula.
    """
    check(name, horizon, steps, data, chains, solver, gradient)
    flow, horizon, running = Flow(solver), float(horizon), name.startswith("running")
    initial = perturbed(np.random.default_rng([seed_number(seed), 1]), chains, FIRST_POINTS)
    table = observations(running=running, horizon=horizon, size=data, solver=solver, seed=seed)
    z = table.drop(columns="t")
    spread = z.expanding().var(ddof=0).max(axis=1).to_numpy()
    masked = name == "running-micro-macro"
    first = np.full(chains, float(FIRST_POINTS)), np.zeros(chains)
    moments = Split(initial.mean(1), initial.var(1), *first) if masked else None  # type: ignore[arg-type]

    def program(key: Any, x: Any, moments: Any, z: Any, spread: Any) -> Any:
        if running:
            kernel = _kernels.running_time(flow, horizon, z, spread if masked else None)
        elif name == "coin-flip":
            kernel = _kernels.coin_flip()
        else:
            kernel = _kernels.fixed_time(flow, horizon, z, gradient if "gradient" in name else None)

        def record(state: mmc.State, info: mmc.Info) -> Any:
            split = (~info.note[0], state.moments.zeta) if masked else (False, 1.0)
            return state.point.x, info.accepted, *split

        return kernel.run(key, jax.vmap(kernel.init)(x, moments), steps, record)[1]

    with jax.enable_x64(True):
        key = jax.random.fold_in(jax.random.key(seed), EXPERIMENTS.index(name))
        x = np.clip(initial.mean(1), LOW, HIGH)
        # So few chains take millions of tiny steps, and dispatching each would dominate. But one
        # kernel does not vectorise a step as large as the exact gradient's.
        is_large = name == "fixed-gradient" and gradient != "one-step"
        records = tuned_jit(program if is_large else one_kernel(program))(
            key, x, moments, z.to_numpy(), spread
        )
    return Experiment(
        name, horizon, solver, initial, *(np.asarray(r).swapaxes(0, 1) for r in records)
    )
