"""Why a solve gave NaN, in words."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._compile.tracing import CALLS, interpret
from jmmc._compile.xla.hints import kept, tuned_jit
from jmmc._model.definition import Definition
from jmmc._model.dose_rows import SPARE_INTERVALS
from jmmc._model.dynamics import Dynamics, Params
from jmmc._model.rows import Design
from jmmc._model.states import SteadyState
from jmmc._model.traced import TracedModel
from jmmc._model.triggers import delay_lengths
from jmmc._ode import history

_ORDERINGS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round"}
_AT_THE_START = (
    "initial gives a value that is not finite. Check it, and the parameters.",
    "a dose is invalid. Its time must not be before t0, and its fraction, lag, rate and duration "
    "must not be negative. At a steady state, what functions of p add to its lag and duration "
    f"must stay under {SPARE_INTERVALS} intervals.",
    "a delay is negative, or not a number. Give it a prior on the positive numbers.",
    "rhs is not finite at the initial state. Look for 0 / 0, or a root of a negative number.",
)
SLIDING = (
    "rhs switches on a state, and a solution that slides along such a threshold takes endless "
    "steps. Smooth the switch, as with jax.nn.sigmoid((y - threshold) / width)."
)
_PILING = (
    "Or events pile up, as those of a ball that comes to rest do. Let the last of them end the "
    "motion, or move the state well away from its threshold."
)
_LONG_PAST = f"Or a delay spans over {history.STEPS:,} steps. Loosen rtol, or shorten the delay."


def reason(
    model: Definition, traced: TracedModel, p: Params, origin: float, design: Design, is_stuck: bool
) -> str:
    """For one experiment and one set of parameters. `is_stuck` if the solver ran out of steps."""
    dynamics = model.dynamics
    check = kept(
        traced.programs, "start", lambda: tuned_jit(lambda *x: _is_sound(dynamics, *x), "once")
    )
    for is_sound, problem in zip(check(p, origin, design), _AT_THE_START, strict=True):
        if not is_sound:
            return problem
    found = ["the solution goes to infinity, or leaves the range in which rhs is finite."]
    if is_stuck:
        found = ["the solver ran out of steps. Look for a blow-up, or a very fast oscillation."]
        found += why_stuck(model)
    has_steady_doses = design.restarts is not None and design.restarts.earlier is not None
    if (
        isinstance(dynamics.initial, SteadyState)
        or design.is_steady is not None
        or has_steady_doses
    ):
        found.append("Or a steady state was not reached, as under a cycle or a steady drift.")
    return " ".join(found)


def _is_sound(dynamics: Dynamics, p: Params, origin: Array, design: Design) -> list[Array]:
    """Whether the initial state, the doses, the delays and the first slope are."""
    y = dynamics.start(p)
    events = dynamics.events(y, p, origin, design)
    amounts = [each.amount for each in (events.deliveries, events.restarts) if each]
    if doses := events.deliveries:
        amounts += [jnp.sqrt(doses.time), jnp.sqrt(doses.duration)]
    lengths = delay_lengths(dynamics.delays, dynamics.at(origin, p))
    parts = y, amounts, jax.tree.map(jnp.sqrt, lengths), dynamics.slope(origin, y, p)
    return [
        jnp.all(jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(part)])) for part in parts
    ]


def why_stuck(model: Definition) -> list[str]:
    """What in this model may have made a solve run out of steps."""
    causes = {SLIDING: _switches_on_a_state(model), _PILING: model.dynamics.triggers}
    return [text for text, has in (causes | {_LONG_PAST: model.dynamics.delays}).items() if has]


def _switches_on_a_state(model: Definition) -> bool:
    """Whether rhs compares or rounds something that depends on the state."""
    program, found = model.dynamics.slope_program(model.example()), list[bool]()

    def moves(equation: Any, operands: list[Any]) -> list[Any]:
        if (name := equation.primitive.name) in CALLS:
            return interpret(equation.params[CALLS[name]], operands, moves)
        is_moved = any(x is Ellipsis for x in operands)
        found.append(is_moved and name in _ORDERINGS)
        return [Ellipsis if is_moved else None] * len(equation.outvars)

    states = len(program.in_avals) - 1 - len(model.shapes)
    interpret(program, [None, *[Ellipsis] * states, *[None] * len(model.shapes)], moves)
    return any(found)


def first_failure(states: Any, axes: int) -> tuple[np.ndarray, int] | None:
    """The first NaN's index along the leading `axes`, and how many sets have a NaN."""
    leaves = [np.isnan(y).reshape(*y.shape[:axes], -1).any(-1) for y in jax.tree.leaves(states)]
    failed = np.any(leaves, 0)
    if not failed.any():
        return None
    count = int(failed.reshape(len(failed), -1).any(1).sum())
    return np.array(np.unravel_index(failed.argmax(), failed.shape)), count


def sentence(time: Any, count: int, sets: int, why: str) -> str:
    share = f" for {count:,} of {sets:,} parameter sets; in the first" if sets > 1 else ""
    return f"The solve failed{share} by t = {time:g}: {why}"
