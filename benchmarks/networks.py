"""Batches of solves of stiff networks: jmmc against libRoadRunner's CVODE, on one SBML file.

A published problem is taken in its first condition, with each constant within some 10% of its
nominal value. Each entrant gets the loosest tolerance at which it meets one bound on the error.
"""

import dataclasses
import os
import tempfile
import time
from pathlib import Path

import libsbml
import numpy as np

PUBLISHED = "Boehm", "Raia", "Zheng", "Bachmann", "Laske", "SalazarCavazos"
SIZES = 2, 5, 10, 18, 40, 70, 100, 150
SETS, CHECKED, SPREAD = 4096, 32, 0.1
ERROR = 1e-4  # the median over sets of the worst in any state, as a share of that state's peak
TOLERANCES = 10.0 ** -np.arange(2, 9, 0.5)


def names():
    return [*PUBLISHED * ("JMMC_PETAB" in os.environ), *map(str, SIZES)]


def published(name):
    """The SBML document, and the times of its measurements."""
    import petab.v1 as petab

    problem = petab.Problem.from_yaml(next(Path(os.environ["JMMC_PETAB"]).rglob(f"{name}*.yaml")))
    rows = problem.measurement_df
    first = rows["simulationConditionId"].value_counts().index[0]
    document, _ = petab.get_model_for_condition(problem, first)
    document.expandInitialAssignments()
    return document, np.union1d(rows["time"][rows["simulationConditionId"] == first], 0.0)


def mass_action(n):
    """A chain of conversions, and a catalysed one for every two species, over five decades."""
    rng, document = np.random.default_rng(n), libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(1)
    for i in range(n):
        species = model.createSpecies()
        species.setId(f"x{i}"), species.setCompartment("cell")
        species.setInitialConcentration(rng.uniform(0.1, 1))
    sides = [([i], [i + 1]) for i in range(n - 1)]
    for i in rng.integers(n, size=n // 2):  # partners are mostly near, as in a pathway
        a, b = (i + rng.integers(-6, 7, 2)) % n
        sides.append(([i, a], [b, a]))
    rates = 10.0 ** rng.permutation(np.linspace(-1, 4, 2 * len(sides)))
    for j, (left, right) in enumerate([*sides, *(pair[::-1] for pair in sides)]):
        rate, reaction = model.createParameter(), model.createReaction()
        rate.setId(f"k{j}"), rate.setValue(rates[j]), reaction.setId(f"r{j}")
        for side, create in ((left, reaction.createReactant), (right, reaction.createProduct)):
            for i in side:
                create().setSpecies(f"x{i}")
        law = "*".join([f"k{j}", *(f"x{i}" for i in left)])
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    return document, np.linspace(0, 10, 11)


def by_cvode(text, constants, sets, times):
    """The states' names, and a function from a tolerance and a count of sets to their paths."""
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)  # loose tolerances may fail
    runner = roadrunner.RoadRunner(text)
    model, states = runner.model, runner.model.getFloatingSpeciesIds()
    places = np.array([model.getGlobalParameterIds().index(k) for k in constants], np.int32)
    runner.timeCourseSelections = [f"[{name}]" for name in states]
    runner.integrator.maximum_num_steps, start = 20_000, model.getFloatingSpeciesAmounts()

    def paths(rtol, atol, count):
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = rtol, atol
        found, seconds = [], 0.0
        for values in sets[:count]:
            model.setTime(0.0)
            model.setGlobalParameterValues(places, values)
            model.setFloatingSpeciesAmounts(start)
            began = time.process_time()  # it is charged for nothing but this call
            path = runner.simulate(times=times)
            seconds += time.process_time() - began
            found.append(np.array(path))
        return np.array(found), seconds / count

    return states, paths


def by_jmmc(text, constants):
    import jmmc

    tables = {
        "parameters": "parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
        + "".join(f"{name} lin 0 1e100 1 1\n" for name in constants),
        "conditions": "conditionId\nc",
        "observables": "observableId observableFormula noiseFormula\nseen 1 1",
        "measurements": "observableId simulationConditionId time measurement\nseen c 1 1",
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            Path(folder, name).write_text(table.replace(" ", "\t"))
        Path(folder, "model").write_text(text)
        (path := Path(folder, "problem.yaml")).write_text(
            "format_version: 1\nparameter_file: parameters\nproblems:\n- {sbml_files: [model], "
            "condition_files: [conditions], observable_files: [observables], "
            "measurement_files: [measurements]}"
        )
        return jmmc.read_petab(path).model


def measure(name):
    from jmmc._model.solving import Options

    document, times = mass_action(int(name)) if name.isdigit() else published(name)
    sbml, text = document.getModel(), libsbml.writeSBMLToString(document)
    nominal = {
        each.getId(): each.getValue()
        for each in sbml.getListOfParameters()
        if each.getValue() > 0 and not sbml.getRule(each.getId())
    }
    nominal.pop("NA", None)  # Avogadro's number, which a PEtab table reads as an empty cell
    noise = np.random.default_rng(0).normal(0, SPREAD, (SETS, len(nominal)))
    sets = np.array(list(nominal.values())) * np.exp(noise)
    states, cvode = by_cvode(text, nominal, sets, times)
    truth = cvode(1e-12, 1e-18, CHECKED)[0]
    peaks = abs(truth).max(1, keepdims=True)
    peaks = np.maximum(peaks, 1e-9 * peaks.max(2, keepdims=True))

    def error(paths):
        return float(np.median((abs(paths[:CHECKED] - truth) / peaks).max((1, 2))))

    peers = []
    for share in (1e-6, 1e-3, 1, 1e3):  # of the relative tolerance, for the absolute one
        for rtol in TOLERANCES:
            try:
                missed = error(cvode(rtol, share * rtol, CHECKED)[0])
            except RuntimeError:
                continue
            if missed <= ERROR:
                peers.append((min(cvode(rtol, share * rtol, 64)[1] for _ in range(3)), missed))
                break
    found = {"states": len(states), "cvode": 1e6 * min(peers)[0], "cvode_error": min(peers)[1]}

    model, params = by_jmmc(text, nominal), dict(zip(nominal, sets.T, strict=True))
    for rtol in TOLERANCES:
        model._own = dataclasses.replace(model._own, options=Options(rtol=rtol))
        began = time.perf_counter()
        paths = model.solve({k: v[:256] for k, v in params.items()}, times)
        found.setdefault("compiling", time.perf_counter() - began)
        if (missed := error(np.stack([paths[k] for k in states], -1))) <= ERROR:
            break
    seconds = []
    for _ in range(3):
        began = time.process_time()
        paths = model.solve(params, times)
        seconds.append(time.process_time() - began)
    is_right = missed <= ERROR and all(np.isfinite(x).all() for x in paths.values())
    return found | {"jmmc": 1e6 * min(seconds) / SETS, "error": missed, "ok": bool(is_right)}
