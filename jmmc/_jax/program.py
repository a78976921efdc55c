"""A function's compiled forms: made once, early if it is asked, and stored if it has a slot."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from jmmc._jax.compiler import Use, tuned_jit
from jmmc._jax.store import Shelf


class Program:
    def __init__(self, function: Callable[..., Any], use: Use, slot: Shelf | None) -> None:
        self._function, self._use, self._slot = function, use, slot
        self._forms: dict[Any, Any] = {}

    def compiled(self, *args: Any) -> Any:
        key = _signature(args)
        if key not in self._forms:
            self._forms[key] = self._maker(args)()
        elif isinstance(self._forms[key], Future):
            self._forms[key] = self._forms.pop(key).result()
        return self._forms[key]

    def start(self, pool: Executor, *args: Any) -> None:
        """Tracing happens now. The compiler needs no Python, so it can work beside the caller."""
        if (key := _signature(args)) not in self._forms:
            self._forms[key] = pool.submit(self._maker(args))

    def _maker(self, args: Any) -> Callable[[], Any]:
        slot = self._slot and self._slot.slot(_signature(args))
        if slot and (stored := slot.load()):
            return lambda: serialize_executable.deserialize_and_load(*stored)
        lowered = tuned_jit(self._function, self._use).lower(*args)
        # What a custom call refers to, such as a callback, exists only in the process that made it.
        slot = slot if slot and "custom_call" not in lowered.as_text() else None

        def make() -> Any:
            compiled = lowered.compile()
            if slot:
                slot.save(serialize_executable.serialize(compiled))
            return compiled

        return make


def _signature(args: Any) -> Any:
    leaves, structure = jax.tree.flatten(args)
    return structure, jnp.result_type(float), *((leaf.shape, leaf.dtype) for leaf in leaves)
