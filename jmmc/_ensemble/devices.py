"""Run a function of one chain for all chains, over every device of every process."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jmmc._jax.compiler import in_batches, tuned_jit

_BATCH_BYTES = 2**28
_CPU_BATCH = 1024  # more than this falls out of the cache


def is_writer() -> bool:
    """Of several processes, only the first writes files."""
    return jax.process_index() == 0


def batch_size(bytes_per_chain: float) -> int:
    """Chains that run at once on one device. A power of two, so few sizes are ever compiled."""
    fitting = 2 ** int(np.log2(max(1.0, _BATCH_BYTES / max(bytes_per_chain, 1.0))))
    return min(fitting, _CPU_BATCH) if jax.default_backend() == "cpu" else fitting


class Spread:
    """`function(own, shared)` for each row of `own`. Every process gets all of the results."""

    def __init__(self, function: Callable[[Any, Any], Any], batch: int) -> None:
        def local(own: Any, shared: Any) -> Any:
            return in_batches(lambda one: function(one, shared), batch)(own)

        self._mesh = Mesh(np.array(jax.devices()), ("chains",))
        if self._mesh.size == 1:
            self.program = tuned_jit(local)
            return
        split, whole = PartitionSpec("chains"), PartitionSpec()
        sharded = jax.shard_map(
            local, mesh=self._mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
        everywhere = NamedSharding(self._mesh, whole)
        self.program = tuned_jit(
            lambda own, shared: jax.lax.with_sharding_constraint(sharded(own, shared), everywhere)
        )

    def __call__(self, own: Any, shared: Any) -> Any:
        n, devices = len(jax.tree.leaves(own)[0]), self._mesh.size
        if devices > 1:
            rows = np.minimum(np.arange(-(-n // devices) * devices), n - 1)
            own = jax.tree.map(lambda x: self._place(x[rows], PartitionSpec("chains")), own)
            shared = jax.tree.map(lambda x: self._place(x, PartitionSpec()), shared)
        return jax.tree.map(lambda y: np.asarray(y)[:n], self.program(own, shared))

    def _place(self, value: Any, spec: PartitionSpec) -> jax.Array:
        value = np.asarray(value)
        sharding = NamedSharding(self._mesh, spec)
        return jax.make_array_from_callback(value.shape, sharding, lambda index: value[index])
