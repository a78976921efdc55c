"""The path of a GPU, taken on the CPU: its programs lower for CUDA, and its answers are right."""

import re

import jax
import numpy as np
import pytest
from models import assert_linear_posterior, linear, linear_data, ode
from numpyro import distributions as dist

import jmmc
from jmmc._compile import devices
from jmmc._compile.xla.hints import tuned_jit
from jmmc._compile.xla.program import Program
from jmmc._model.model import definition_of
from jmmc._sampling import strategy
from jmmc._sampling.block import Chain, Shared, block
from jmmc._sampling.proposal import Geometry, fit_coordinates, mixture
from jmmc._sampling.proposal.coordinates import Sample
from jmmc._sampling.subjects import geometry, sweep
from jmmc._sampling.target import Setting
from jmmc._targets.ode import OdeTarget
from jmmc._targets.population import PopulationTarget

DATA = {"id": np.arange(8) // 2, "t": [1.0, 9.0] * 4, "y": 0.5}
REFILL = jmmc.Event(lambda t, y, p: 0.5 - y, lambda t, y, p: y + 1)


def correlated(t, y, p):
    return {"y": jmmc.Autocorrelated(dist.Normal(y), 2.0)}


def featured(name, own):
    """With a walk of nine knots, a gradient is taken in reverse mode."""
    options = {"events": {"events": [REFILL]}, "delays": {"delays": {"past": 1.0}}}.get(name, {})
    priors = {"k": jmmc.PerExperiment(dist.LogNormal()) if own else dist.LogNormal()}
    return jmmc.Model(
        lambda t, y, p: p["u"] - p["k"] * p.get("past", y),
        1.0,
        correlated,
        priors | {"u": jmmc.RandomWalk(0.0, 0.1, 1.0)},
        **options,
    )


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def assert_lowers(function, *arguments):
    text = jax.export.export(tuned_jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*callback", text)


@pytest.mark.parametrize("name", ["events", "delays"])
def test_the_step_with_a_gradient(name, double):
    target = OdeTarget(
        definition_of(featured(name, False)).read(DATA, None, "id", {}), False, False
    )
    x = np.random.default_rng(0).normal(size=(64, target.size))
    kappa = Geometry(fit_coordinates(Sample(x, 64)), mixture.grown(x, 64, 1), x.std(0), ())
    steps = block(*(target.function("adaptive", x) for x in (False, True)), target.n_values)
    assert_lowers(
        jax.vmap(steps, (0, None)),
        Chain(x, np.ones(64), np.arange(64, dtype=np.uint32)),
        Shared(kappa, target.arguments(Setting("adaptive", 0.1, 1e-4, 100.0))),
    )


@pytest.mark.parametrize("name", ["events", "delays"])
def test_a_populations_sweep(name, double):
    target = PopulationTarget(definition_of(featured(name, True)).read(DATA, None, "id", {}))
    arguments = target.arguments(Setting("adaptive", 0.1, 1e-4, 100.0))
    counts = np.uint32(0), np.int32(0), np.int32(1), np.int32(1)
    sweeps = sweep.sweeps(target.subjects("adaptive"), target.in_likelihood, target.in_equations)
    assert_lowers(
        jax.vmap(sweeps, (0, None)),
        sweep.Chain(np.zeros((8, 9)), np.zeros((8, 4, 1)), np.arange(8, dtype=np.uint32)),
        sweep.Shared(geometry.uninformed(4, 1, 9, 9), target.tiles, arguments, *counts, 1.0, 0.5),
    )


def test_the_strategy_fills_it_unless_chains_are_given():
    problem = definition_of(ode(lambda t, y, p: -p["k"] * y, 1.0)).read(DATA, None, "id", {})
    target, unset = OdeTarget(problem, False, False), strategy.Options(0, None, None, "auto", 1.0)
    target.cost = 1e4
    assert strategy.for_one_vector(target, unset, 1.0).chains == 16_384
    assert strategy.for_one_vector(target, unset._replace(chains=8), 1.0).chains == 8
    assert strategy.for_subjects(target, 32, 16, unset).chains == 512
    assert strategy.for_subjects(target, 1000, 16, unset).chains == 64


@pytest.mark.slow
def test_a_whole_fit_is_right_and_all_its_programs_lower(monkeypatch):
    def checked(self, args):
        lowered.append(assert_lowers(self._function, *args))
        return maker(self, args)

    maker, lowered = Program._maker, []
    monkeypatch.setattr(Program, "_maker", checked)
    monkeypatch.setattr(devices, "_ACCELERATOR_LANES", 4096)
    result = jmmc.fit(linear(), linear_data(), progress=False)
    assert_linear_posterior(result, linear_data())
    assert len(result.draws["u"]) == 4096 and len(lowered) > 2
