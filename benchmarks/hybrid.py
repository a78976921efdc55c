"""Batches of solves with a delay, against jitcdde, and with events, against libRoadRunner.

Each entrant gets the loosest tolerance at which it meets one bound on the error, and is charged
the time of one core. Compiling is not counted. The truth is the peer's, at a tight tolerance.
"""

import contextlib
import dataclasses
import tempfile
import time
import warnings
from pathlib import Path

import libsbml
import numpy as np

SETS, CHECKED, SPREAD = 4096, 32, 0.1
ERROR = 1e-4  # the median over sets of the worst at any time, as a share of the state's peak
TOLERANCES = 10.0 ** -np.arange(2, 10, 0.5)


def blowflies():
    """Nicholson's blowflies (Gurney, Blythe and Nisbet, 1980), over seven delays."""
    import jax.numpy as jnp
    import jitcdde
    import symengine

    import jmmc

    nominal, times = {"P": 9.0, "N0": 320.0, "delta": 0.21, "tau": 15.6}, np.arange(2.0, 107, 2)
    model = jmmc.Model(
        lambda t, n, p: {
            "n": p["P"] * p["past"]["n"] * jnp.exp(-p["past"]["n"] / p["N0"]) - p["delta"] * n["n"]
        },
        {"n": 397.0},
        lambda t, n, p: n,
        nominal,
        delays={"past": "tau"},
    )
    birth, size, death, delay = symbols = symengine.symbols(" ".join(nominal))
    past = jitcdde.y(0, jitcdde.t - delay)
    slope = birth * past * symengine.exp(-past / size) - death * jitcdde.y(0)
    solver = jitcdde.jitcdde([slope], control_pars=symbols, max_delay=30.0, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        solver.compile_C()  # by setuptools, which would read this project's settings

    def peer(sets, rtol):
        solver.set_integration_parameters(rtol=rtol, atol=rtol, min_step=1e-14)
        for values in sets:
            solver.purge_past()
            solver.constant_past([397.0])
            solver.set_parameters(*values)
            solver.adjust_diff(1e-9)
            yield [solver.integrate(t) for t in times]

    return model, nominal, times, ["n"], peer


def harvested():
    """Predators and prey. Whenever the prey reach a level, a share of them is taken."""
    import roadrunner

    import jmmc

    nominal = {"alpha": 1.0, "beta": 0.1, "gamma": 0.5, "delta": 0.04, "level": 20.0, "kept": 0.5}
    slopes = {"prey": "(alpha - beta * hunter) * prey", "hunter": "(delta * prey - gamma) * hunter"}
    document = libsbml.SBMLDocument(3, 2)
    sbml, times = document.createModel(), np.linspace(0, 20, 41)
    for name, value in (nominal | {"prey": 10.0, "hunter": 2.0}).items():
        parameter = sbml.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(name in nominal)
    for name, slope in slopes.items():
        rule = sbml.createRateRule()
        rule.setVariable(name), rule.setMath(libsbml.parseL3Formula(slope))
    event = sbml.createEvent()
    trigger, change = event.createTrigger(), event.createEventAssignment()
    event.setUseValuesFromTriggerTime(True), trigger.setPersistent(True)
    trigger.setInitialValue(True), trigger.setMath(libsbml.parseL3Formula("prey > level"))
    change.setVariable("prey"), change.setMath(libsbml.parseL3Formula("kept * prey"))
    text = libsbml.writeSBMLToString(document)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.xml").write_text(text)
        model = jmmc.read_sbml(Path(folder, "model.xml")).model(
            lambda t, y, p: {"y": y["prey"]}, nominal
        )
    runner = roadrunner.RoadRunner(text)
    runner.timeCourseSelections = list(slopes)
    places = np.array(list(map(runner.model.getGlobalParameterIds().index, nominal)), np.int32)

    def peer(sets, rtol):
        runner.integrator.stiff = False  # Adams' method suits this model
        runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = rtol
        for values in sets:
            runner.reset()
            runner.model.setGlobalParameterValues(places, values)
            yield np.array(runner.simulate(0, times[-1], len(times)))

    return model, nominal, times, list(slopes), peer


CASES = {"a delay, jitcdde": blowflies, "events, libRoadRunner": harvested}


def measure(name):
    import jax

    from jmmc._model.solving import Options

    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The target time is smaller")
    model, nominal, times, states, peer = CASES[name]()
    noise = np.random.default_rng(0).normal(0, SPREAD, (SETS, len(nominal)))
    sets = np.array(list(nominal.values())) * np.exp(noise)
    truth = np.array(list(peer(sets[:CHECKED], 1e-11)))

    def theirs(sets, rtol):
        return np.array(list(peer(sets, rtol)))

    def ours(sets, rtol):
        if model._own.options.rtol != rtol:
            model._own = dataclasses.replace(model._own, options=Options(rtol=rtol))
        paths = model.solve(dict(zip(nominal, sets.T, strict=True)), times)
        return np.stack([paths[k] for k in states], -1)

    def timed(solve, count):
        for rtol in TOLERANCES:
            errors = abs(solve(sets[:CHECKED], rtol) - truth) / abs(truth).max(1, keepdims=True)
            if (error := float(np.median(errors.max((1, 2))))) <= ERROR:
                break
        seconds = []
        for _ in range(4):
            began = time.process_time()
            paths = solve(sets[:count], rtol)
            seconds.append(time.process_time() - began)
        is_right = error <= ERROR and np.isfinite(paths).all()
        return {"microseconds": 1e6 * min(seconds) / count, "error": error, "ok": bool(is_right)}

    return {"jmmc": timed(ours, SETS), "peer": timed(theirs, 256)}
