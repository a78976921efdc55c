"""A stored program must be used again only where a new one would compute the same."""

import collections
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import jmmc
from jmmc._compile import store
from jmmc._compile.devices import ParallelMap
from jmmc._compile.xla.program import Program
from jmmc._model.model import definition_of
from jmmc._targets.ode import OdeTarget


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Scales a vector in a new program. Also says what that took: a trace, and a compilation."""
    monkeypatch.setenv("JMMC_CACHE", str(tmp_path))
    steps, compile = [], jax.stages.Lowered.compile

    def run(factor=2.0, source="model", size=3, wrap=lambda x: x):
        def function(x):
            steps.append("trace")
            return factor * wrap(x)

        steps.clear()
        x, program = (
            np.ones(size, np.float32),
            Program(function, "once", source and store.Source(source)),
        )
        return float(program.compiled(x)(x)[0]), *steps

    run()
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda x: steps.append("compile") or compile(x)
    )
    return run


def test_what_is_known_is_not_done_again(run):
    assert run() == (2,)
    assert run(source=None) == run(source="renamed") == (2, "trace")
    assert run(3.0, None) == (3, "trace", "compile")
    assert run(size=4) == (2, "trace", "compile")
    with jax.numpy_rank_promotion("warn"):
        assert run() == (2, "trace", "compile")


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + b"x"])
def test_a_damaged_file_is_replaced(run, damage, tmp_path):
    for path in tmp_path.iterdir():
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(2, "trace", "compile"), (2,)]


@pytest.mark.skipif(not hasattr(os, "geteuid"), reason="files have no such owner here")
def test_another_users_file_is_not_run(run, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: -1)
    assert run() == (2, "trace", "compile")


@pytest.mark.parametrize("place", ["off", "file/below"])
def test_a_cache_that_is_off_or_unwritable_costs_only_time(run, place, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JMMC_CACHE", place)
    Path("file").touch()
    before = set(tmp_path.iterdir())
    assert [run(), run()] == [(2, "trace", "compile")] * 2 and set(tmp_path.iterdir()) == before


def test_the_longest_unused_go_when_it_is_full(run, tmp_path, monkeypatch):
    def size():
        return sum(path.stat().st_size for path in tmp_path.glob("*.program"))

    (tmp_path / "notes.txt").write_text("the user's own")
    monkeypatch.setattr(store, "MOST_BYTES", bound := 2.5 * size())
    run(3.0, None)
    for path in tmp_path.iterdir():
        os.utime(path, (0, 0))
    run(), run(4.0, None)
    assert size() <= bound and (tmp_path / "notes.txt").exists()
    assert [run(), run(3.0, None)] == [(2,), (3, "trace", "compile")]


def test_a_program_that_jax_has_cached_comes_back_whole(run, monkeypatch):
    """JAX's own cache would hand it over without its code."""
    before = jax.config.values[name := "jax_persistent_cache_min_compile_time_secs"]
    jax.config.update(name, 0)
    with monkeypatch.context() as patch:
        patch.setenv("JMMC_CACHE", "off")
        run(5.0, None)
    found = [run(5.0, None), run(5.0, None)]
    jax.config.update(name, before)
    assert found == [(5, "trace", "compile"), (5, "trace")]


def test_one_entry_of_a_long_constant_counts(run):
    table = np.arange(100_000.0)
    run(source=None, wrap=lambda x: x * (x[0] * table.copy()).max())
    table[50_000] = 2**20
    assert run(source=None, wrap=lambda x: x * (x[0] * table.copy()).max())[0] == 2**21


@pytest.mark.parametrize("native", [True, False])
def test_a_users_class_is_never_stored(tmp_path, monkeypatch, native):
    monkeypatch.setenv("JMMC_CACHE", str(tmp_path))
    for _ in range(2):
        kind = collections.namedtuple("OwnState", "gut blood")
        function = lambda x, _, kind=kind: kind(x, 2 * x)  # noqa: E731
        found = ParallelMap(function, 16, native=native, source=store.Source("same"))(
            np.ones(3), ()
        )
        assert type(found) is kind and found.blood[0] == 2
    stored = [path.read_bytes() for path in tmp_path.glob("*.program")]
    assert stored and not any(b"OwnState" in content for content in stored)


def test_a_callback_is_not_stored(run):
    options = {"source": "callback", "wrap": lambda x: jax.pure_callback(np.negative, x, x)}
    assert [run(**options) for _ in range(2)] == [(-2, "trace", "compile")] * 2


def test_a_models_source_tells_what_its_functions_alone_do_not(run, double):
    def source(state="a", sd=1.0, slope=jnp.abs, **options):
        model = jmmc.Model(
            lambda t, y, p: {"a": -slope(p["k"]) * y["a"], "b": y["a"]},
            {"a": 1.0, "b": 0.0},
            lambda t, y, p: {"y": dist.Normal(y["b"], 1.0)},
            {"k": dist.Normal(0, sd)},
            doses=[jmmc.Dose(1.0, state, 1.0)],
            **options,
        )
        problem = definition_of(model).read({"t": [1.0, 2.0], "y": [0.0, 1.0]}, None, None, {})
        return OdeTarget(problem, False, False).source

    sources = [source(), source("b"), source(sd=2.0), source(accumulators=["b"])]
    assert len(set(sources)) == 4 and source() == sources[0] and None not in sources
    assert source(slope=jax.nn.relu) is None


FIT = """
import hashlib, jax, jmmc, models
before = dict(jax.config.values)
result = jmmc.fit(models.LINEAR, models.linear_data(), draws=25, progress=False)
assert result.ok and dict(jax.config.values) == before
print(hashlib.sha256(result.draws["u"].tobytes()).hexdigest())
"""


@pytest.mark.slow
def test_scripts_share_the_cache_at_once_and_get_the_same_draws(tmp_path):
    def started(cache):
        env, folder = os.environ | {"JMMC_CACHE": str(cache)}, Path(__file__).parents[1]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        return subprocess.Popen([sys.executable, "-c", FIT], cwd=folder, env=env, **pipes)

    def files():
        return {path: path.stat().st_ino for path in tmp_path.iterdir()}

    said = [child.communicate()[0] for child in [started(tmp_path), started(tmp_path)]]
    before = files()
    said += [started(cache).communicate()[0] for cache in (tmp_path, "off")]
    assert len(set(said)) == 1 and len(said[0].strip()) == 64, said
    assert before and files() == before
