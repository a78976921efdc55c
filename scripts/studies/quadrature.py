"""The posterior of one or two positive parameters, by the trapezoid rule on grids that adapt."""

import numpy as np

_TAIL = 1e-13  # of each prior, left out
_ROUNDS = 3


def _widths(u):
    edges = np.concatenate([u[..., :1], (u[..., 1:] + u[..., :-1]) / 2, u[..., -1:]], -1)
    return np.diff(edges)


def _regridded(u, logs, n):
    """Each row's points anew: most where a power of the density is, and some everywhere."""
    height = np.exp(0.15 * (logs - logs.max(-1, keepdims=True)))
    mass = np.maximum(height[:, 1:], height[:, :-1]) * np.diff(u)
    mass = 0.75 * mass / mass.sum(-1, keepdims=True) + 0.25 * np.diff(u) / np.ptp(u[0])
    levels = np.concatenate([np.zeros((len(u), 1)), mass.cumsum(-1)], -1)
    return np.array([np.interp(np.linspace(0, 1, n), *row) for row in zip(levels, u, strict=True)])


def _adapted(log_density, prior, rows, first, n):
    """Logarithms of the parameter, of shape (rows, n), and the log mass that each stands for."""

    def logs(u):
        value = log_density(np.exp(u)) + prior.logpdf(np.exp(u)) + u
        return np.where(np.isfinite(value), value, -1e300)

    ends = np.log([prior.ppf(_TAIL), prior.isf(_TAIL)]) + np.array([1e-10, -1e-10])
    u = np.tile(np.linspace(*ends, first), (rows, 1))
    for _ in range(_ROUNDS):
        u = _regridded(u, logs(u), n)
    return u, logs(u) + np.log(_widths(u))


def posterior(priors, log_likelihood, fineness=1):
    """Each parameter's values at the nodes, and the nodes' weights."""
    (outer, law), *rest = priors.items()
    nodes = {}

    def marginal(x):
        nodes[outer], nodes["share"] = x.T, np.ones_like(x.T)
        if not rest:
            return log_likelihood({outer: x})
        inner, n = rest[0][0], 24 * fineness
        u, logs = _adapted(
            lambda v: log_likelihood({outer: x.T, inner: v}), rest[0][1], x.size, n, n
        )
        total = np.logaddexp.reduce(logs, -1, keepdims=True)
        nodes[inner], nodes["share"] = np.exp(u), np.exp(logs - total)
        return total.T

    with np.errstate(all="ignore"):
        logs = _adapted(marginal, law, 1, 200 * fineness, 50 * fineness)[1].T
    weights = nodes.pop("share") * np.exp(logs - logs.max())
    values = {name: np.broadcast_to(x, weights.shape).ravel() for name, x in nodes.items()}
    return values, weights.ravel() / weights.sum()


def moments(priors, log_likelihood):
    """The mean, sd and kurtosis of each parameter and its logarithm, once two grids agree."""
    before = None
    for fineness in (1, 2, 4, 8, 16):
        values, weights = posterior(priors, log_likelihood, fineness)
        values |= {f"log {name}": np.log(x) for name, x in values.items()}
        found = {}
        for name, x in values.items():
            mean = weights @ x
            sd = (weights @ (x - mean) ** 2) ** 0.5
            found[name] = mean, sd, weights @ ((x - mean) / sd) ** 4
        if before and all(
            np.allclose(before[name][:2], row[:2], rtol=0, atol=0.015 * row[1])
            for name, row in found.items()
        ):
            return found
        before = found
    raise ArithmeticError("the quadrature has not converged")
