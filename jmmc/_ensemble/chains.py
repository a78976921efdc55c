"""The host's handle on the compiled block: evaluate points, or move them."""

from typing import Any

import jax
import numpy as np

from jmmc import mmc
from jmmc._ensemble.bend import no_bend
from jmmc._ensemble.block import RECORDS, Chain, Path, Shared, Tally, block
from jmmc._ensemble.mixture import Mixture, padded
from jmmc._ensemble.run import Plan, Run
from jmmc._ensemble.stretch import no_funnel
from jmmc._ensemble.target import Setting, Target, Terms
from jmmc._jax.compiler import kept
from jmmc._jax.devices import Spread, batch_size
from jmmc._jax.store import slot_in

_MICRO = {"gaussian": mmc.Gaussian, "gradient": mmc.Gradient}


def first_capacity(dimension: int) -> int:
    return 8 if dimension <= 24 else 4


def overhead(dimension: int, capacity: int) -> float:
    """The cost of a step apart from the target's."""
    return 3000 + 300 * dimension + 150 * capacity + (capacity + 4) * dimension**2


class Chains:
    def __init__(self, target: Target, plan: Plan) -> None:
        self.target, self.plan = target, plan
        self.micro, self.capacity = "gaussian", first_capacity(target.size)

    def step_cost(self, run: Run) -> float:
        """Of one step of all chains."""
        factor = self.target.gradient_cost or 1 if run.micro == "gradient" else 1
        return len(run.x) * (factor * run.setting.cost + overhead(self.target.size, run.capacity))

    def move(
        self, run: Run, records: int, thin: int, keeps_values: bool = False
    ) -> tuple[Path, Tally]:
        """Take `records` × `thin` steps. `run.scale` may be one number, or one for each chain."""
        self.micro, self.capacity = run.micro, run.capacity
        shared = Shared(
            seed=np.uint32(self.plan.seed),
            first_step=np.int32(run.step),
            records=np.int32(records),
            thin=np.int32(thin),
            beta=run.beta,
            zeta=run.zeta,
            mixture=run.mixture,
            funnel=run.funnel,
            bend=run.bend,
            spread=run.spread,
            log_evidence=run.level,
            data=(),
            keeps_values=keeps_values,
        )
        path, run.x, tally = self._call(run.setting, run.x, run.scale, shared)
        run.terms = Terms(*(term[:, -1] for term in path.terms))
        run.step += records * thin
        run.work += (records * thin + 1) * self.step_cost(run)
        return path, tally

    def evaluate(self, setting: Setting, x: np.ndarray) -> Terms:
        d = self.target.size
        eye = np.eye(d)[None]
        unit = Mixture(np.zeros(1), np.zeros((1, d)), eye, eye, np.full(1, 2.0), np.zeros(1))
        integers = np.uint32(0), np.int32(0), np.int32(0), np.int32(1)
        shared = Shared(*integers, 1.0, 1.0, unit, no_funnel(d), no_bend(d), np.ones(d), 0.0, ())
        path = self._call(setting, x, 1.0, shared)[0]
        return Terms(*(term[:, 0] for term in path.terms))

    def program(self, kind: str) -> Spread:
        target, micro, d = self.target, self.micro, self.target.size
        with_gradient = (target.gradient_cost or 1) if micro == "gradient" else 1
        batch = batch_size(with_gradient * target.bytes_per_chain + 8 * d * (2 * d + 4 * RECORDS))

        key = "block", kind, micro, batch

        def build() -> Spread:
            function = target.function(kind, micro == "gradient")
            return Spread(
                block(function, _MICRO[micro], target.n_values),
                batch,
                threads=target.is_thread_safe,
                lanes=True,
                slot=slot_in(target.shelf, *key),
            )

        return kept(target.programs, key, build)

    def inputs(self, setting: Setting, x: np.ndarray, scale: Any, shared: Shared) -> Any:
        own = Chain(x, np.full(len(x), scale), np.arange(len(x), dtype=np.uint32))
        data = self.target.arguments(setting)
        shared = shared._replace(mixture=padded(shared.mixture, self.capacity), data=data)
        return own, shared

    def _call(self, setting: Setting, x: np.ndarray, scale: Any, shared: Shared) -> Any:
        def filled(result: Any) -> Any:
            rows = result[0][:, : shared.records + 1]
            # A copy lets the next piece use the same memory, and fresh memory is slow.
            return rows if shared.records else rows.copy(), *result[1:]

        with jax.enable_x64(not self.target.single_precision):
            own, shared = self.inputs(setting, x, scale, shared)
            results = self.program(setting.kind)(own, shared, filled, self.plan.population)
        self.target.raise_pending()
        self.target.solves += len(x) * int(shared.records * shared.thin + 1)
        rows, last, counts = (result.astype(float, copy=False) for result in results)
        width = self.target.n_values if shared.keeps_values else self.target.size
        path = Path(rows[..., :width], Terms(rows[..., -2], rows[..., -1]))
        # In C order, as a checkpoint gives it back: the order decides how sums are rounded.
        return path, np.ascontiguousarray(last), Tally(*counts.T)
