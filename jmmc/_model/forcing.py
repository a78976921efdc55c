"""How a model's right-hand side depends on time, and what a solve must do about it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from jmmc._compile.devices import ParallelMap
from jmmc._compile.tracing import trace
from jmmc._ode import forcing
from jmmc._ode.stepping import Control


class Forcing:
    def __init__(self, rhs: ClosedJaxpr) -> None:
        is_forced = forcing.may_be_brief(rhs)
        self.fewest_steps = forcing.FEWEST_STEPS if is_forced else 0.0
        self._control = Control(fewest_steps=self.fewest_steps)
        if forcing.may_start_suddenly(rhs):
            self._control = self._control._replace(first_step=forcing.FIRST_STEP)
        branch = functools.partial(forcing.branch_of, rhs)
        self._branch = None
        if is_forced and trace(branch, jnp.zeros((), float)).out_avals:
            self._branch = ParallelMap(
                lambda t, _: branch(t), forcing.GRID, forcing.GRID, alone=True, use="once"
            )

    def control(self, start: Any, end: Any, is_endless: bool = False) -> Control:
        """What resolves the forcing between two times, or from the first on if `is_endless`.

        Traced times leave its switches unknown.
        """
        control, branch = self._control, self._branch
        if branch is None or any(isinstance(t, jax.core.Tracer) for t in (start, end)):
            return control
        with jax.core.eval_context():
            search = forcing.switches_for_ever if is_endless else forcing.switches
            found = search(lambda t: branch(t, ()), float(start), float(end))
        return control._replace(switches=np.asarray(found)) if len(found) else control
