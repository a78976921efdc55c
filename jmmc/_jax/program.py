"""A function's compiled forms: made once, early if it is asked, and stored if it has a slot."""

import math
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.config import persistent_cache_min_compile_time_secs  # for this thread alone
from jax.experimental import serialize_executable

from jmmc._jax.compiler import Use, tuned_jit
from jmmc._jax.store import Shelf, hashed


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
        if slot is None:
            return tuned_jit(self._function, self._use).lower(*args).compile
        entry = slot.load()
        if entry and entry.key == slot.key:
            return lambda: serialize_executable.deserialize_and_load(*entry.executable)
        lowered = tuned_jit(self._function, self._use, "stored").lower(*args)
        text = lowered.as_text()
        # What a custom call refers to, such as a callback, exists only in the process that made it.
        if "custom_call" in text:
            return lowered.compile
        digest = hashed(text, self._use, lowered.in_tree, lowered.out_tree)

        def make() -> Any:
            if entry and entry.text == digest:
                slot.save(digest, entry.executable)
                return serialize_executable.deserialize_and_load(*entry.executable)
            # A program from JAX's own cache is stored without its code, so none may get in there.
            with persistent_cache_min_compile_time_secs(math.inf):
                compiled = lowered.compile()
            slot.save(digest, serialize_executable.serialize(compiled))
            return compiled

        return make


def _signature(args: Any) -> Any:
    leaves, structure = jax.tree.flatten(args)
    return structure, jnp.result_type(float), *((leaf.shape, leaf.dtype) for leaf in leaves)
