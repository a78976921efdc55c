"""jmmc and its peers. Each function compiles, then returns a function that runs once.

That returns draws of shape (chains, draws, parameters) and the seconds to be charged. The peers
start at the answer, and are charged only for sampling: not for compiling, tuning or diagnostics.
jmmc starts from the prior and is charged for the whole of a second call of `fit`.
"""

import time

import numpy as np

from benchmarks import SEED
from benchmarks.truth import numba_density


def jmmc_model(problem):
    import jax.numpy as jnp
    from numpyro import distributions as dist

    import jmmc

    names = [f"k{i}" for i in range(len(problem.typical))]

    def vector(p):
        return [p[name] for name in names]

    def observe(t, y, p):
        sds = [p[names[i]] for i in problem.noise]
        return {
            f"y{i}": dist.LogNormal(jnp.log(v), sd) if problem.log_noise else dist.Normal(v, sd)
            for i, (v, sd) in enumerate(zip(y, sds, strict=True))
        }

    priors = {
        name: dist.LogNormal(m, s) if is_log else dist.TruncatedNormal(m, s, low=0.0)
        for name, m, s, is_log in zip(
            names, problem.prior_mean, problem.prior_sd, problem.prior_is_log, strict=True
        )
    }
    model = jmmc.Model(
        lambda t, y, p: problem.slope(y, vector(p)),
        lambda p: problem.start(vector(p)),
        observe,
        priors,
    )
    return model, {"t": problem.times} | {
        f"y{i}": column for i, column in enumerate(problem.data.T)
    }


def timed_fit(model, data, **options):
    import jmmc

    start = time.perf_counter()
    result = jmmc.fit(model, data, seed=SEED + 100, progress=False, **options)
    seconds = time.perf_counter() - start
    return np.stack(list(result.draws.values()), -1), seconds


def ours(problem):
    import jmmc

    model, data = jmmc_model(problem)
    jmmc.fit(model, data, seed=SEED, progress=False)  # the race to 4,000 effective draws
    return lambda: timed_fit(model, data, draws=1000)


def emcee_numba(problem, walkers=1024):
    """Differential-evolution moves on many walkers, and an RK4 likelihood on all cores."""
    import emcee

    p, log_density = problem, numba_density(problem)
    d, rng = len(p.typical), np.random.default_rng(SEED)
    sampler = emcee.EnsembleSampler(
        walkers, d, log_density, vectorize=True, moves=emcee.moves.DEMove()
    )
    sampler.random_state = np.random.RandomState(SEED).get_state()
    sampler.run_mcmc(np.log(p.typical) + 0.01 * rng.standard_normal((walkers, d)), 40 * d)

    def run():
        state, start = sampler.get_last_sample(), time.perf_counter()
        sampler.reset()
        sampler.run_mcmc(state, 70 * d, skip_initial_state_check=True)
        seconds = time.perf_counter() - start
        return np.exp(sampler.get_chain().swapaxes(0, 1)), seconds

    return run


def _jax_density(problem):
    """Stock diffrax in fixed Tsit5 steps, differentiated in forward mode for few parameters."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    p, forward = problem, len(problem.typical) <= 8
    per_row = -(-p.substeps // 2)  # of order 5, it needs half of RK4's steps
    steps = per_row * (len(p.times) - 1)

    def log_density(u):
        k = jnp.exp(u)
        ys = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, k: tuple(p.slope(y, k))),
            *(diffrax.Tsit5(), p.times[0], p.times[-1], None),
            *(tuple(jnp.asarray(v, float) for v in p.start(k)), tuple(k)),
            stepsize_controller=diffrax.StepTo(np.linspace(p.times[0], p.times[-1], steps + 1)),
            saveat=diffrax.SaveAt(t0=True, steps=True),
            adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(steps),
            max_steps=steps,
            throw=False,
        ).ys
        y = jnp.stack(ys, 1)[::per_row]
        gap = jnp.log(y) - np.log(p.data) if p.log_noise else y - p.data
        prior = -0.5 * ((jnp.where(p.prior_is_log, u, k) - p.prior_mean) / p.prior_sd) ** 2
        total = (prior + jnp.where(p.prior_is_log, 0, u)).sum()
        return total - (0.5 * (gap / k[p.noise]) ** 2 + u[p.noise]).sum()

    if not forward:
        return log_density
    wrapped = jax.custom_jvp(log_density)

    @wrapped.defjvp
    def _(primals, tangents):
        slope, value = jax.jacfwd(lambda u: (log_density(u),) * 2, has_aux=True)(*primals)
        return value, slope @ tangents[0]

    return wrapped


def _laplace(problem, log_density):
    import jax
    from scipy import optimize

    both = jax.jit(jax.value_and_grad(lambda u: -log_density(u)))
    mode = optimize.minimize(
        lambda u: tuple(map(np.asarray, both(u))), np.log(problem.typical), jac=True
    ).x
    hessian = np.array([both(mode + e)[1] - both(mode - e)[1] for e in 1e-5 * np.eye(len(mode))])
    return mode, np.linalg.inv((hessian + hessian.T) / 4e-5)


def blackjax_hmc(problem, chains=256):
    """The metric starts as the Hessian. A trajectory is about a quarter turn."""
    import blackjax
    import jax
    import jax.numpy as jnp

    log_density = _jax_density(problem)
    mode, covariance = _laplace(problem, log_density)

    def step(key, state, size, metric):
        jitter = jax.random.uniform(jax.random.fold_in(key, 1), minval=0.8, maxval=1.2)
        leaps = jnp.clip(jnp.round(1.6 / size), 4, 48).astype(int)
        state, info = blackjax.hmc(log_density, size * jitter, metric, leaps).step(key, state)
        return state, info.acceptance_rate

    advance = jax.jit(
        lambda key, states, *tuning: jax.vmap(step, (0, 0, None, None))(
            jax.random.split(key, chains), states, *tuning
        )
    )
    x = np.random.default_rng(SEED).multivariate_normal(mode, covariance / 2, chains)
    states = jax.jit(jax.vmap(lambda x: blackjax.hmc.init(x, log_density)))(x)
    keys, size, seen = iter(jax.random.split(jax.random.key(SEED), 1000)), 0.35, []
    for done in range(1, 25):
        states, rate = advance(next(keys), states, size, covariance)
        size *= float(np.exp(rate.mean() - 0.8))
        seen.append(np.asarray(states.position))
        # Short steps mean a curved posterior, which the Hessian at the mode does not describe.
        if done in (8, 14) and size < 0.25:
            covariance = np.cov(np.concatenate(seen[-4:]).T)

    def run():
        nonlocal states
        draws, start = [], time.perf_counter()
        for _ in range(80):
            states, _ = advance(next(keys), states, size, covariance)
            draws.append(np.asarray(states.position))
        return np.exp(np.stack(draws, 1)), time.perf_counter() - start

    return run


def numpyro_nuts(problem):
    """One chain on one core, given the Hessian as its dense metric; it tunes its step."""
    import jax
    from numpyro.infer.hmc import hmc

    log_density = _jax_density(problem)
    mode, covariance = _laplace(problem, log_density)
    init, step = hmc(lambda u: -log_density(u), algo="NUTS")
    metric = {"inverse_mass_matrix": covariance, "dense_mass": True, "adapt_mass_matrix": False}
    state = init(mode, 200, step_size=0.4, rng_key=jax.random.key(SEED), **metric)
    advance = jax.jit(lambda state: jax.lax.scan(lambda s, _: (step(s), s.z), state, length=250))
    state, _ = jax.block_until_ready(advance(state))

    def run():
        nonlocal state
        draws, start = [], time.perf_counter()
        for _ in range(4):
            state, block = advance(state)
            draws.append(np.asarray(block))
        return np.exp(np.concatenate(draws))[None], time.perf_counter() - start

    return run


PEERS = {"emcee": emcee_numba, "blackjax": blackjax_hmc, "numpyro": numpyro_nuts}
PROPOSALS = ("auto", "micro-macro", "gaussian", "gradient")
