import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

from jmmc import InputError, kinetic, mmc
from jmmc.kinetic import _operators

LINE, TIMES, START = kinetic.Grid(-7, 7, 200), np.linspace(0, 1, 5), dist.Normal(1.0, 0.5)


def normal(x):
    return -0.5 * (x**2).sum()


def two_modes(x):
    return jnp.logaddexp(-2 * (x[0] + 1.2) ** 2, -2 * (x[0] - 1.2) ** 2 - 1)


def variable(hastings):
    return mmc.Gaussian(lambda x, _: 1 + 0.5 * jnp.tanh(x), hastings=hastings)


def gap(a, b):
    return max(abs(a.mean - b.mean).max(), abs(a.variance - b.variance).max())


def test_the_closed_form_and_the_printed_sign(monkeypatch):
    kernel, start, s = (
        mmc.Kernel(normal, mmc.Gaussian(), mmc.barker),
        dist.Normal(3.0, 0.5),
        2 * TIMES,
    )
    equation = kinetic.fokker_planck(kernel, LINE, start, s)
    np.testing.assert_allclose(equation.mean[:, 0], 3 * np.exp(-s / 4), atol=0.005)
    np.testing.assert_allclose(equation.variance[:, 0], 1 - 0.75 * np.exp(-s / 2), atol=0.005)
    assert equation.decay_rate == pytest.approx(0.5, abs=0.005)
    runs = [
        kinetic.particles(kernel, LINE, start, s, regime="fokker-planck", h=h)
        for h in (0.1, 0.05, 0.005)
    ]
    gaps = [gap(run, equation) for run in runs]
    assert gaps[2] < 0.02 and 0.6 < np.log2(gaps[0] / gaps[1]) < 1.2
    monkeypatch.setattr(_operators, "diffusivity", lambda variance, beta: variance * (1 + beta) / 2)
    printed = kinetic.fokker_planck(kernel, LINE, start, s)
    assert printed.variance[-1, 0] == pytest.approx(1.988, abs=0.01) and gap(printed, runs[2]) > 1


PLANE, PAIR = kinetic.Grid([-5, -5], 5, 44), dist.Normal(np.array([1.0, -0.5]), 0.6)
MASK, MOMENTS = (
    mmc.MicroMacro(mmc.Gaussian(0.7), mmc.Macro(), 0.5),
    mmc.Moments(np.ones(1) / 2, np.ones(1)),
)
FOLLOW = mmc.Gaussian(drift=lambda x, moments: 2 * (moments.mean - x), hastings=False)
RUNNING = {"running_mean": (kinetic.Grid(-5, 5, 60), dist.Normal(-1.0, 0.5))}
CASES = {
    "two modes": ("boltzmann", mmc.Kernel(two_modes, mmc.Gaussian(1.5)), {}),
    "mask": ("boltzmann", mmc.Kernel(normal, MASK), {"moments": MOMENTS}),
    "plane": ("boltzmann", mmc.Kernel(lambda x: normal(x) + 0.3 * x.prod(), mmc.Gradient()), {}),
    "plane, small steps": (
        "fokker-planck",
        mmc.Kernel(normal, mmc.Gaussian(np.array([1, 0.7])), mmc.barker),
        {},
    ),
    "variable": ("fokker-planck", mmc.Kernel(normal, variable(True), mmc.barker), {}),
    "variable, uncorrected": ("fokker-planck", mmc.Kernel(normal, variable(False), mmc.barker), {}),
    "kink": ("fokker-planck", mmc.Kernel(normal, mmc.Gaussian(0.4)), {}),
    "running mean": ("boltzmann", mmc.Kernel(normal, mmc.Macro(None)), RUNNING),
    "running mean, small steps": ("fokker-planck", mmc.Kernel(normal, FOLLOW, mmc.barker), RUNNING),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_particles_follow_the_equation(name):
    regime, kernel, options = CASES[name]
    grid, start = (PLANE, PAIR) if "plane" in name else (LINE, START)
    arguments = kernel, grid, start, 1 + TIMES
    equation = getattr(kinetic, regime.replace("-", "_"))(*arguments, **options)
    h = 0.01 if regime == "boltzmann" else 0.005
    particles = kinetic.particles(*arguments, regime=regime, h=h, **options)
    assert gap(equation, particles) < 0.02 < abs(equation.mean[-1] - equation.mean[0]).max()
    np.testing.assert_allclose(equation.density.reshape(5, -1).sum(1) * grid.volume, 1, atol=1e-12)
    if "running" in name:
        assert gap(equation.parts["running_mean"], particles.parts["running_mean"]) < 0.02
    elif "uncorrected" in name:  # its steady state is π / σ²
        x = grid.axes[0]
        steady = np.exp(-(x**2) / 2) / (1 + 0.5 * np.tanh(x)) ** 2
        np.testing.assert_allclose(
            equation.steady_state, steady / steady.sum() / grid.volume, atol=1e-3
        )
        assert equation.balance_residual > 1e-3
    else:
        assert equation.balance_residual < 1e-5 and (equation.entropy_rate < 0).all()
        bound = (equation.entropy[0] - 1) * np.exp(-equation.decay_rate * TIMES)
        assert (np.diff(equation.entropy) < 0).all() and (
            equation.entropy - 1 <= bound + 1e-9
        ).all()


@pytest.mark.parametrize("gamma", [1, "zeta", 0.3])
@pytest.mark.slow
def test_the_parts_add_up_to_the_whole(gamma):
    kernel, parts = mmc.Kernel(normal, MASK), (START, dist.Normal(0.5, 0.8))
    options = {"zeta": lambda s: 0.25 + 0.2 * s, "gamma": gamma, "moments": MOMENTS}
    mixed = dist.MixtureGeneral(dist.Categorical(np.array([0.25, 0.75])), list(parts))
    whole = kinetic.boltzmann(kernel, LINE, mixed, TIMES, moments=MOMENTS)
    split = kinetic.micro_macro(kernel, LINE, parts, TIMES, **options)
    np.testing.assert_allclose(split.density, whole.density, atol=1e-7)
    assert abs(split.parts["micro"].density - split.parts["macro"].density)[-1].max() > 0.05
    if gamma == 1:
        closed = kinetic.micro_macro(kernel, LINE, parts, TIMES, closure="gaussian", **options)
        np.testing.assert_allclose(
            closed.closure_error,
            abs(closed.density - whole.density).sum(1) * LINE.volume,
            atol=1e-6,
        )


def test_bad_grids():
    kernel = mmc.Kernel(normal, mmc.Gaussian())
    with pytest.raises(InputError, match=r"cuts off.*target"):
        kinetic.boltzmann(kernel, kinetic.Grid(0, 5, 50), START, TIMES)
    with pytest.raises(InputError, match=r"GB.*fewer cells"):
        kinetic.boltzmann(kernel, kinetic.Grid([-5, -5], 5, 500), PAIR, TIMES)
    with pytest.raises(InputError, match="zeta"):
        kinetic.micro_macro(kernel, LINE, (START, START), TIMES, zeta=1.0)
