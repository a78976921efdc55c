"""Compiling is most of a small fit's wait, so a fit must compile nothing twice or in vain."""

import collections
import gc
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import jmmc
from jmmc._compile.devices import ParallelMap
from jmmc._compile.garbage import importing
from jmmc._compile.llvm import program as native
from jmmc._compile.xla import program as xla
from jmmc._targets.ode import OdeTarget


@pytest.mark.parametrize("speed, kind", [(1.0, "fixed"), (1e6, "stiff")])
def test_each_program_is_compiled_once_and_the_chains_early(speed, kind, monkeypatch):
    forms, early, prepare = collections.Counter(), set(), ParallelMap.prepare
    for each in native.NativeProgram, xla.Program:

        def counted(program, key, make=each._maker):
            forms[program] += 1
            return make(program, key)

        monkeypatch.setattr(each, "_maker", counted)

    def noted(program, own, shared):
        early.add(program)
        prepare(program, own, shared)

    monkeypatch.setattr(ParallelMap, "prepare", noted)
    targets, ready = [], OdeTarget.prepare
    monkeypatch.setattr(OdeTarget, "prepare", lambda *x: targets.append(x[0]) or ready(*x))
    model = jmmc.Model(
        lambda t, y, p: jnp.stack([-p["k"] * y[0], speed * (y[0] - y[1])]),
        np.ones(2),
        lambda t, y, p: {"y": dist.Normal(y[1], 0.1)},
        {"k": dist.LogNormal(0, 0.3)},
    )
    assert jmmc.fit(model, {"t": [1.0, 2.0], "y": [0.7, 0.4]}, progress=False).ok
    assert set(forms.values()) == {1}
    blocks = {key[1]: each for key, each in targets[0].programs.items() if key[0] == "block"}
    assert list(blocks) == [kind] and blocks[kind] in early


@pytest.mark.parametrize("is_frozen", [False, True])
def test_imports_leave_the_garbage_collector_as_it_was(is_frozen, monkeypatch):
    gc.unfreeze()  # the command line freezes, and an earlier test may have called it
    if is_frozen:
        gc.freeze()
    try:
        with importing():
            monkeypatch.setitem(sys.modules, "a new module", sys)
            assert not gc.isenabled()
        assert gc.isenabled() and (gc.get_freeze_count() > 5000) == is_frozen
    finally:
        gc.unfreeze()
