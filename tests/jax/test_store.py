"""A stored program must be used again only where a new one would compute the same."""

import os
import sys
import types

import jax
import numpy as np
import pytest

from jmmc._jax import store
from jmmc._jax.program import Program


@pytest.fixture
def run(tmp_path):
    """Doubles or triples a vector in a new program, and says whether that had to be traced."""

    def run(factor=2.0, source=b"model", identity="trace", size=3, wrap=lambda x: x):
        traces = []

        def function(x):
            traces.append(x)
            return factor * wrap(x)

        with store.keeping("m.py", source):
            cache = store.subcache(store.disk_cache(identity), "scale")
        x = np.ones(size, np.float32)
        return float(Program(function, "once", cache).compiled(x)(x)[0]), bool(traces)

    settings = {
        "jax_compilation_cache_dir": str(tmp_path),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    run(), run()  # the first may import modules, which are part of the key
    yield run
    for name, value in before.items():
        jax.config.update(name, value)


def test_the_same_model_is_not_traced_again(run):
    assert run() == (2, False)


@pytest.mark.parametrize("change", [{"source": b"edited"}, {"identity": "other"}, {"size": 4}])
def test_another_model_or_shape_is(run, change):
    assert run(3.0, **change) == (3, True)


def test_an_edited_module_or_setting_counts_as_a_change(run, tmp_path, monkeypatch):
    (path := tmp_path / "helper.py").write_text("factor = 2")
    monkeypatch.setitem(sys.modules, "helper", types.SimpleNamespace(__file__=str(path)))
    run()
    path.write_text("factor = 3")
    os.utime(path, (0, 0))
    assert [run(3.0), run(3.0)] == [(3, True), (3, False)]
    with jax.enable_x64(True):
        assert run(4.0) == (4, True)
    assert len(list(tmp_path.rglob("*.bin"))) == 2  # one for each precision: they do not pile up


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + b"x"])
def test_a_damaged_file_is_replaced(run, damage, tmp_path):
    (path,) = tmp_path.rglob("*.bin")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(2, True), (2, False)]


def test_an_edited_comment_compiles_nothing(run, monkeypatch):
    monkeypatch.delattr(jax.stages.Lowered, "compile")
    assert [run(source=b"# edited") for _ in range(2)] == [(2, True), (2, False)]


def test_an_earlier_model_comes_back_whole(run):
    """JAX's own cache has seen this program before, and would hand it over without its code."""
    x = np.ones(3, np.float32)
    Program(lambda x: 2.0 * x, "once", None).compiled(x)
    run(3.0, source=b"edited")
    assert [run(), run()] == [(2, True), (2, False)]


def test_one_entry_of_a_long_constant_counts(run):
    table = np.arange(100_000.0)
    run(source=b"a", wrap=lambda x: x * (x[0] * table.copy()).max())
    table[50_000] = 2**20
    assert run(source=b"b", wrap=lambda x: x * (x[0] * table.copy()).max()) == (2**21, True)


def test_a_callback_is_not_stored(run):
    options = {"identity": "callback", "wrap": lambda x: jax.pure_callback(np.negative, x, x)}
    assert [run(**options) for _ in range(3)] == [(-2, True)] * 3


def test_nothing_is_kept_outside_the_command(run):
    assert store.disk_cache("trace") is None
