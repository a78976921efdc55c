"""The posterior that every entrant is held to. It uses no Markov chain, and nothing of jmmc."""

import numpy as np

_POINTS, _DF = 30_000, 10


def numba_density(problem, finer=1):
    """The log posterior of the parameters' logarithms, for many points, by RK4 on all cores."""
    import numba

    rhs, p = numba.njit(problem.rhs, fastmath=True, inline="always"), problem
    mean, sd, is_log, initial, noise = p.prior_mean, p.prior_sd, p.prior_is_log, p.initial, p.noise
    log_noise, substeps, n = p.log_noise, finer * p.substeps, len(p.initial)
    data, h = np.log(p.data) if log_noise else p.data, (p.times[1] - p.times[0]) / substeps

    @numba.njit(parallel=True, fastmath={"contract", "reassoc", "arcp"}, error_model="numpy")
    def log_density(points):
        totals = np.empty(len(points))
        for w in numba.prange(len(points)):
            u, total = points[w], 0.0
            k, y, z, s = np.empty(len(u)), np.empty(n), np.empty(n), np.empty((4, n))
            for i in range(len(u)):
                k[i] = np.exp(u[i])
                total -= 0.5 * (((u[i] if is_log[i] else k[i]) - mean[i]) / sd[i]) ** 2
                total += 0.0 if is_log[i] else u[i]
            for i in range(n):
                y[i] = k[int(-1 - initial[i])] if initial[i] < 0 else initial[i]
            for row in range(len(data)):
                for _ in range(substeps if row else 0):
                    rhs(y, k, s[0])
                    for stage in range(1, 4):
                        for i in range(n):
                            z[i] = y[i] + (h if stage == 3 else h / 2) * s[stage - 1, i]
                        rhs(z, k, s[stage])
                    for i in range(n):
                        y[i] += h / 6 * (s[0, i] + 2 * (s[1, i] + s[2, i]) + s[3, i])
                for i in range(n):
                    gap = (np.log(y[i]) if log_noise else y[i]) - data[row, i]
                    total -= 0.5 * (gap / k[noise[i]]) ** 2 + u[noise[i]]
            totals[w] = total if total > -1e300 else -np.inf
        return totals

    return log_density


def posterior(problem):
    """Importance sampling, on whichever of the parameters and their logarithms serves better."""
    from scipy import optimize

    density = numba_density(problem, finer=2)
    peak = optimize.minimize(lambda u: -density(u[None])[0], np.log(problem.typical))
    k = np.exp(peak.x)

    def of_parameters(x):
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(density(np.log(x)) - np.log(x).sum(1), nan=-np.inf)

    tries = [
        (_adapted(density, peak.x, peak.hess_inv), np.exp),
        (_adapted(of_parameters, k, k[:, None] * peak.hess_inv * k), np.asarray),
    ]
    draw, to_parameters = max(tries, key=lambda each: _worth(each[0](_POINTS)[1]))
    x, weights = draw(30 * _POINTS)
    if _worth(weights) < 10_000:
        raise RuntimeError(f"The weights are worth {_worth(weights):.0f} draws: too few to judge.")
    mean = np.average(to_parameters(x), 0, weights)
    sd = np.sqrt(np.average((to_parameters(x) - mean) ** 2, 0, weights))
    return {"ess": _worth(weights), "mean": mean.tolist(), "sd": sd.tolist()}


def _adapted(density, mean, scale):
    """A function that draws weighted points from a Student t, refitted to its own points."""
    from scipy import stats

    rng = np.random.default_rng(0)

    def draw(n):
        proposal = stats.multivariate_t(mean, scale, _DF, seed=rng)
        x = proposal.rvs(n)
        logs = density(x) - proposal.logpdf(x)
        return x, np.exp(logs - logs.max())

    for _ in range(max(6, len(mean))):
        x, weights = draw(_POINTS)
        weights = np.minimum(weights, np.quantile(weights, 0.98))  # or a few would decide the fit
        mean, scale = np.average(x, 0, weights), np.cov(x.T, aweights=weights)
    return draw


def _worth(weights):
    return float(weights.sum() ** 2 / (weights**2).sum())
