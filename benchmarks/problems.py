"""The inference problems, written once so that every sampler gets the same equations.

Every parameter is positive. `rhs(y, k, out)` fills `out` from indexable states and parameters,
which JAX can trace and Numba can compile. Priors are normal in the parameter (truncated at 0)
or in its logarithm. Noise is normal in the state or in its logarithm.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp


@dataclass
class Problem:
    rhs: Callable
    typical: np.ndarray  # near the posterior; the peers start here, jmmc never sees it
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    prior_is_log: np.ndarray
    initial: np.ndarray  # each state's start, or minus one minus the index of its parameter
    noise: np.ndarray  # for each state, the index of its sd among the parameters
    log_noise: bool
    times: np.ndarray
    substeps: int  # RK4 steps between rows that keep the log likelihood's error near 0.01
    data: np.ndarray | None = None

    def start(self, k):
        return [k[int(-1 - v)] if v < 0 else v for v in self.initial]

    def slope(self, y, k):
        out = [0.0] * len(self.initial)
        self.rhs(y, k, out)
        return out

    def simulated(self):
        k = self.typical
        span, options = self.times[[0, -1]], {"rtol": 1e-10, "atol": 1e-12, "t_eval": self.times}
        y = solve_ivp(lambda t, y: self.slope(y, k), span, self.start(k), **options).y.T
        noise = k[self.noise] * np.random.default_rng(0).standard_normal(y.shape)
        self.data = y * np.exp(noise) if self.log_noise else y + noise
        return self


def _predator_prey(y, k, out):
    out[0] = (k[0] - k[1] * y[1]) * y[0]
    out[1] = (k[3] * y[0] - k[2]) * y[1]


def _lorenz(y, k, out):
    out[0] = k[0] * (y[1] - y[0])
    out[1] = -k[0] * y[0] - y[1] - y[0] * y[2]
    out[2] = y[0] * y[1] - k[1] * (y[2] + k[2] + k[0])


def _fitzhugh_nagumo(y, k, out):
    out[0] = k[2] * (y[0] - y[0] * y[0] * y[0] / 3 + y[1])
    out[1] = -(y[0] - k[0] + k[1] * y[1]) / k[2]


def _food_chain(y, k, out):
    for i in range(5):
        out[i] = y[i] * (k[i] - k[5 + i] * y[i] - k[10 + i] * y[(i + 1) % 5])


def _pathway(y, k, out):
    for i in range(25):
        out[i] = -k[i] * y[i] / (1 + y[i])
    for i in range(24, 0, -1):
        out[i] = out[i] - out[i - 1]


def _log_normal(rhs, typical, centre, sd, initial, noise, log_noise, times, substeps):
    typical = np.array(typical, float)
    prior = np.log(centre) + 0 * typical, sd + 0 * typical, typical > 0
    return Problem(
        rhs, typical, *prior, np.array(initial, float), np.array(noise), log_noise, times, substeps
    ).simulated()


def lynx_hare():
    """posteriordb's model, on the Hudson's Bay Company's pelts as the pints package ships them."""
    import pints.toy

    return Problem(
        _predator_prey,
        np.array([0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25]),
        np.array([1, 0.05, 1, 0.05, np.log(10), np.log(10), -1, -1]),
        np.array([0.5, 0.05, 0.5, 0.05, 1, 1, 1, 1]),
        np.arange(8) >= 4,
        *(np.array([-5.0, -6.0]), np.array([6, 7]), True, np.arange(21.0), 3),
        np.array(pints.toy.LotkaVolterraModel().suggested_values(), float),
    )


def lorenz63():
    times = np.linspace(0, 2, 41)
    return _log_normal(
        _lorenz, [10, 8 / 3, 28, 1], [8, 2, 20, 1], 0.6, [1, 1, 1], [3] * 3, False, times, 6
    )


def fitzhugh_nagumo():
    times = np.linspace(0, 20, 41)
    return _log_normal(
        _fitzhugh_nagumo,
        [0.2, 0.5, 3, 0.3],
        [0.5, 0.5, 2, 0.5],
        0.6,
        [1, 0.5],
        [3] * 2,
        False,
        times,
        6,
    )


def competition():
    """Five species in a ring: 15 rates, 5 starting sizes and a noise level."""
    rng = np.random.default_rng(1)
    centre = np.repeat([1.0, 0.5, 0.3, 0.15, 0.1], [5, 5, 5, 5, 1])
    typical = centre * np.exp(0.3 * rng.standard_normal(21))
    initial, times = -16 - np.arange(5), np.linspace(0, 12, 25)
    return _log_normal(_food_chain, typical, centre, 0.5, initial, [20] * 5, True, times, 2)


def pathway():
    """Twenty-five saturable conversions in a row: their rates, the first amounts and the noise."""
    rng = np.random.default_rng(2)
    centre = np.repeat([0.6, 1.5, 0.1], [25, 25, 1])
    typical = centre * np.exp(0.3 * rng.standard_normal(51))
    initial, times = -26 - np.arange(25), np.linspace(0, 8, 17)
    return _log_normal(_pathway, typical, centre, 0.5, initial, [50] * 25, True, times, 2)


PROBLEMS = {f.__name__: f for f in (lynx_hare, lorenz63, fitzhugh_nagumo, competition, pathway)}
