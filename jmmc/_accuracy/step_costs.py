"""What a step of each solver costs on a model, in counted operations."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from jmmc._compile.tracing import primitives, trace
from jmmc._model.definition import Definition
from jmmc._model.doses import dose_list
from jmmc._ode.rosenbrock import Rodas4
from jmmc._ode.solvers import Unrolled
from jmmc._ode.stepping import Method
from jmmc._ode.system import System


class Costs(NamedTuple):
    steps: dict[str, float]  # by kind
    states: int
    driving: int  # parameters that the trajectory depends on
    events: int
    tabled: list[str]  # the kinds whose step runs from tables
    has_loops: bool  # of unknown length, besides the solver's own
    is_hybrid: bool  # whether there are events, switches on the state or delays


def step_costs(model: Definition) -> Costs:
    dynamics, found = model.dynamics, []

    def cost_of(method: Method, system: System) -> float:
        n, rhs, stepper = system.size, system.cost, method.stepper(system)
        if isinstance(stepper, diffrax.AbstractImplicitSolver):
            return 60_000 + 300 * n**2 + 100 * rhs
        if method.takes_tables(system):
            work = min(rhs, 2 * system.operations) if system.operations > 2 * n else rhs
            return 25 * work + 400 * n + 2000 if method.kind == "stiff" else 12 * work + 150 * n
        if isinstance(stepper, Rodas4):
            return (7 + n / 2) * rhs + 7 * n**2 + 100 * n + 300
        cost = 6 * rhs + 42 * n if method.kind == "fixed" else 7 * rhs + 70 * n + 200
        return cost * (1 if system.is_split else 8) * (1 if isinstance(stepper, Unrolled) else 3)

    def look(p: Any) -> None:
        solver, events = model.options.solver, dynamics.events(dynamics.start(p), p, 0.0)
        methods = Method("fixed", solver), Method("adaptive", solver), Method("stiff")
        systems = [dynamics.system(p, method) for method in methods]
        costs = {
            str(m.kind): cost_of(m, system) for m, system in zip(methods, systems, strict=True)
        }
        driving = sum(p[name].size for name in dynamics.driving(p) if name in model.space.shapes)
        stops = 2 * len(dose_list(dynamics.doses, dynamics.at(0.0, p))) + len(events.breakpoints)
        tabled = [str(m.kind) for m, x in zip(methods, systems, strict=True) if m.takes_tables(x)]
        has_loops = "while" in primitives(trace(lambda p: dynamics.motion(jnp.zeros(()), p), p))
        size, gaps = systems[1].size, systems[1].gap_count
        if is_hybrid := bool(gaps or dynamics.delays):
            more = 100 + 60 * size + 60 * gaps + len(dynamics.delays) * (400 + 200 * size)
            costs = {kind: more + costs["adaptive" if kind == "fixed" else kind] for kind in costs}
        found.append(Costs(costs, size, driving, stops, tabled, has_loops, is_hybrid))

    jax.eval_shape(look, {name: jnp.zeros(shape) for name, shape in model.shapes.items()})
    return found[0]
