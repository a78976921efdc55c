import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import ode
from scipy.integrate import solve_ivp
from scipy.stats import poisson

from jmmc import Dose, InputError
from jmmc._compile.scalars import as_scalars, callable_of
from jmmc._compile.tracing import trace
from jmmc._ode.rosenbrock import Rodas4
from jmmc._ode.solvers import Unrolled
from jmmc.paper import TRUTH, lorenz_model

pytestmark = pytest.mark.usefixtures("double")


def decay(t, y, p):
    return -p["k"] * y


def test_lorenz_values_and_gradient_norms():
    """The figures come from DOP853 at a tolerance of 1e-13."""
    model, times = lorenz_model(), [0.01, 0.1, 1, 5, 10]
    expected = [[1.36932582, -3.73254356, -10.21967325], [5.83973918, 9.33578263, -21.79899217]]
    expected.append([-2.25561799, 2.59823386, -10.19767852])
    np.testing.assert_allclose(np.stack(model.solve(TRUTH, times), 1)[2:], expected, atol=2e-5)
    jacobian = jax.jacrev(lambda p: jnp.stack(model.solve(p, times), 1))(TRUTH)
    norms = np.sqrt(sum((j**2).sum(1) for j in jacobian.values()))
    np.testing.assert_allclose(norms, [0.3817, 3.008, 18.877, 114.95, 9484], rtol=2e-4)


@pytest.mark.parametrize(
    "solver, order, size",
    [
        (diffrax.Tsit5(), 5, 1),
        (diffrax.Bosh3(), 3, 70),
        (diffrax.Heun(), 2, 70),
        (diffrax.Euler(), 1, 1),
    ],
)
def test_order_of_convergence(solver, order, size):
    """A state of 70 takes the path for vectors."""
    errors = []
    for dt in (0.0125, 0.00625):  # at longer steps Tsit5's next order still rules its error
        model = ode(lambda t, y, p: p["k"] * y * jnp.cos(t), np.ones(size), solver=solver, dt=dt)
        errors.append(abs(model.solve({"k": 3.0}, [2.0])[0, 0] - np.exp(3 * np.sin(2))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.4)


def test_our_solvers_step_as_diffrax_solvers():
    term = diffrax.ODETerm(lambda t, y, _: (y[1] * jnp.cos(t), -y[0] * y[1]))
    exact = solve_ivp(
        lambda t, y: (y[1] * np.cos(t), -y[0] * y[1]), (0, 1), [1, 2], rtol=1e-13, atol=1e-13
    )

    def ends(solver):
        end = jax.jit(lambda dt: diffrax.diffeqsolve(term, solver, 0.0, 1.0, dt, (1.0, 2.0)).ys)
        return np.array([np.ravel(end(dt)) for dt in (0.05, 0.025)])

    np.testing.assert_allclose(ends(Unrolled(diffrax.Tsit5())), ends(diffrax.Tsit5()), rtol=1e-13)
    errors = abs(ends(Rodas4((frozenset([1]), frozenset([0, 1])))) - exact.y[:, -1]).max(1)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.4)


@pytest.mark.parametrize(
    "function",
    [
        lambda y: (jnp.roll(y, -1) - jnp.roll(y, 2)) * y[::-1] + y[np.array([0, 0, 3, 1, 2])],
        lambda y: np.tri(5, k=-1) @ y + y.sum() - jnp.outer(y, y).max(0) + jax.nn.relu(y[0]),
        lambda y: jnp.zeros(5).at[1:].add(y[:-1]).at[0].set(y[-1]) * jnp.where(y > 0, y, 2),
        lambda y: jnp.concatenate([jnp.diff(y), jnp.array([y.prod()])]) + jnp.pad(y[1:], (1, 0)),
    ],
)
def test_scalar_form_is_the_same_function(function):
    scalar = callable_of(as_scalars(trace(function, np.zeros(5)), 500))
    for y in np.random.default_rng(0).standard_normal((20, 5)):
        np.testing.assert_allclose(scalar(*y), jax.jit(function)(y), rtol=1e-12, atol=1e-14)


def test_equations_without_a_scalar_form():
    model = ode(lambda t, y, p: jnp.interp(t, np.arange(3.0), np.array([0, 2, 0.0])) * p["k"], 0.0)
    assert model.solve({"k": 1.0}, [2.0])[0] == pytest.approx(2, abs=1e-6)


def test_blow_up_fails_alone():
    y = ode(lambda t, y, p: p["k"] * y**2, 1.0).solve({"k": np.array([0.5, 2])}, [1.0])
    np.testing.assert_allclose(y[:, 0], [2, np.nan], rtol=1e-7)


def test_times_in_any_order_and_traced():
    model, times = ode(decay, 1.0), np.array([2.0, 0, 1, 1])
    np.testing.assert_allclose(model.solve({"k": 0.5}, times), np.exp(-times / 2), rtol=1e-8)
    traced = jax.jit(jax.vmap(lambda k, t: model.solve({"k": k}, t), (0, None)))(
        jnp.array([0.5, 1e6]), times
    )
    np.testing.assert_allclose(traced, [np.exp(-times / 2), [0, 1, 0, 0]], atol=1e-8)
    with pytest.raises(InputError, match=r"-1\b.*before t0"):
        model.solve({"k": 1.0}, [1, -1])


def test_all_times_at_t0():
    model = ode(lambda t, y, p: -y, lambda p: p["k"], t0=5)
    values, slopes = jax.jvp(lambda k: model.solve({"k": k}, [5, 5]), (3.0,), (1.0,))
    np.testing.assert_array_equal([values, slopes], [[3, 3], [1, 1]])


def test_large_t0_in_single_precision():
    with jax.enable_x64(False):
        y = ode(decay, 1.0, t0=1.7e9).solve({"k": 1.0}, [1.7e9 + 1])
    assert y.dtype == np.float32 and float(y[0]) == pytest.approx(0.367879, rel=1e-4)


def test_one_stiff_set_among_easy_ones():
    k = np.append(np.ones(255), 1e6)
    np.testing.assert_allclose(ode(decay, 1.0).solve({"k": k}, [1.0])[:, 0], np.exp(-k), atol=1e-8)


def test_gradient_of_many_sets_in_fixed_steps():
    model, k = ode(decay, 1.0, dt=0.05), np.array([0.5, 1.0, 2.0])
    slopes = jax.jit(jax.grad(lambda k: model.solve({"k": k}, [1.0]).sum()))(k)
    np.testing.assert_allclose(slopes, -np.exp(-k), rtol=1e-6)


def test_many_states_and_an_odd_number_of_sets():
    """Material that passes down a chain at the rate k is spread as a Poisson distribution."""
    k, place = np.linspace(1, 9, 131), np.arange(22)
    model = ode(lambda t, y, p: p["k"] * (jnp.pad(y[:-1], (1, 0)) - y), 1.0 * (place == 0), dt=0.01)
    exact = poisson.pmf(place, k[:, None])
    np.testing.assert_allclose(model.solve({"k": k}, [1.0])[:, 0], exact, atol=1e-8)
    slope = jax.jacfwd(lambda k: model.solve({"k": k}, [1.0])[0])(k[-1])
    np.testing.assert_allclose(slope, exact[-1] * (place / k[-1] - 1), atol=1e-8)


def test_gradient_of_a_root():
    model = ode(lambda t, y, p: -p["k"] * jnp.sqrt(jnp.maximum(y, 0)), 1.0)
    assert jax.grad(lambda k: model.solve({"k": k}, [1.0])[0])(1.0) == pytest.approx(-0.5, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"dt": 0.7}, pytest.param({"solver": diffrax.Kvaerno5()}, marks=pytest.mark.falls_back)],
)
def test_no_event_is_stepped_over(options):
    def rhs(t, y, p):
        return {"A": -0.1 * y["A"], "on": jnp.where(t < 3.3, 0.0, 1.0), "count": 2.0}

    model = ode(
        *(rhs, {"A": 0.0, "on": 0.0, "count": 0.0}),
        doses=lambda p: [Dose(10, "A", 100, p["k"]), Dose(50, "A", 1)],
        breakpoints=[3.3],
        accumulators=["count"],
        **options,
    )
    y = model.solve({"k": np.array([0, 0.01])}, [9, 10, 12, 12])
    np.testing.assert_allclose(
        y["A"], [[0, 100, 81.8731, 81.8731], [0, 0, 81.914, 81.914]], atol=1e-4
    )
    np.testing.assert_allclose(y["on"][0], [5.7, 6.7, 8.7, 8.7], atol=1e-9)
    np.testing.assert_allclose(y["count"][0], [18, 2, 4, 4], atol=1e-9)


def test_a_changed_global_is_noticed():
    rate = [1.0]
    model = ode(lambda t, y, p: -rate[0] * p["k"] * y, 1.0)
    before = model.solve({"k": 1.0}, [1.0])
    rate[0] = 2.0
    np.testing.assert_allclose(model.solve({"k": 1.0}, [1.0]), before**2, rtol=1e-7)
