"""How a model is solved outside a fit: to a tight tolerance, and implicitly where needed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc._compile.devices import ParallelMap
from jmmc._compile.xla.hints import in_batches, is_traced, kept
from jmmc._errors import InputError, positive_number
from jmmc._ode import foreign
from jmmc._ode.fallback import with_fallback
from jmmc._ode.stepping import Control, Method

_MOST_STEPS = 100_000
_IMPLICIT_STEPS = 10.0  # of a typical solve at a tolerance of 1; they grow as its fourth root falls
_PROBED = 4  # pieces of a batch, from which a sample of it shows which solver to begin with
_ORDER = 5  # of the default solver


@dataclass(frozen=True)
class Options:
    """What the user said about the solver. None leaves the choice to jmmc."""

    solver: Any = None
    rtol: float | None = None
    atol: float | None = None
    dt: float | None = None

    @classmethod
    def checked(cls, solver: Any, rtol: Any, atol: Any, dt: Any) -> "Options":
        if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
            raise InputError(f"solver is {solver!r}; use an instance such as diffrax.Tsit5().")
        is_usual = solver is None or foreign.is_itself(solver, diffrax.AbstractERK)
        if not is_usual and not foreign.solves_plain_odes(solver):
            raise InputError(
                f"solver is {type(solver).__name__}, which does not solve a plain ODE. Use one "
                "that does, such as diffrax.Tsit5() or diffrax.Kvaerno5(), or leave it unset."
            )
        if solver and dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise InputError(f"{type(solver).__name__} has no error estimate; give it a step, dt=.")
        given = {"rtol": rtol, "atol": atol, "dt": dt}
        return cls(solver, *(v if v is None else positive_number(k, v) for k, v in given.items()))

    def check_interpolates(self) -> None:
        """Events and delays need the inside of each step."""
        if self.dt and self.solver and not foreign.is_itself(self.solver, diffrax.AbstractERK):
            raise InputError(
                f"Events and delays cannot take fixed steps of {type(self.solver).__name__}. Use "
                "an explicit Runge-Kutta method such as diffrax.Heun(), or leave dt unset."
            )

    def summary(self) -> str:
        return f"{type(self.solver).__name__}, rtol={self.rtol}, atol={self.atol}, dt={self.dt}"

    def attempts(self, usual: Control, stiff: Control) -> list[tuple[Method, Control]]:
        """The solvers to try in turn. One that the user chose is never replaced."""
        first = Method("fixed" if self.dt else "adaptive", self.solver), usual
        if self.solver or self.dt:
            return [first]
        # Steps that only stability limits may waste as much as the implicit solver would cost.
        most = _IMPLICIT_STEPS * usual.rtol**-0.25
        return [(first[0], usual._replace(stiff_steps=most)), (Method("stiff"), stiff)]

    def control(self, forced: Control, stops: int) -> Control:
        """`forced` resolves the forcing. A solver of low order gets more and looser steps."""
        order = min(foreign.order_of(self.solver), _ORDER) if self.solver else _ORDER
        rtol = 10.0 ** -(4 + order) if jnp.result_type(float) == np.float64 else 1e-5
        most = _MOST_STEPS * (1 if order == _ORDER else 100) + 4.0 * (stops + len(forced.switches))
        return forced._replace(
            dt=self.dt or 0.0, rtol=self.rtol or rtol, atol=self.atol or 0.0, max_steps=most
        )


# (method, control, one set's own arguments, shared arguments) → (result, steps taken)
Job = Callable[[Method, Control, Any, Any], tuple[Any, Array]]


def run_job(
    job: Job,
    options: Options,
    programs: dict[Any, Any],
    sets: Any,
    shared: Any,
    control: Control,
    footprint: int,
) -> Any:
    """Do `job` for each of the `sets`. Those that run out of steps get the implicit solver.

    `footprint` counts the numbers that a solve holds of its states.
    Returns the results, and for each set whether it ran out of steps in the end.
    """
    traced = is_traced()
    # The stages of a large state must stay in a CPU's cache.
    size = 128 if footprint > 12 and jax.default_backend() == "cpu" else 1024

    attempts, n = options.attempts(control, control), len(jax.tree.leaves(sets)[0])
    piece = size * (not traced and n >= _PROBED * size)

    def solve(attempt: tuple[Method, Control], some: Any) -> Any:
        method, control = attempt

        def one(own: Any, common: Any) -> Any:
            result, steps = job(method, common[0], own, common[1])
            return result, lax.stop_gradient(steps) >= common[0].max_steps

        def batch(sets: Any, common: Any) -> Any:
            return in_batches(lambda own: one(own, common), size)(sets)

        def build() -> Any:
            return (
                jax.jit(batch) if traced else ParallelMap(one, size, piece, alone=True, native=True)
            )

        usual = {} if traced else {"usual": n}
        return kept(programs, (method, traced, piece), build)(some, (control, shared), **usual)

    if piece and len(attempts) > 1:
        sample = jax.tree.map(lambda x: np.asarray(x)[:: n // piece][:piece], sets)
        attempts = attempts[::-1] if solve(attempts[0], sample)[1].mean() > 0.5 else attempts
    return with_fallback(solve, sets, attempts)
