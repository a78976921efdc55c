"""A function's compiled forms: made once, early if it is asked, and stored if it has a cache."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from jmmc._jax.compiler import Use, tuned_jit
from jmmc._jax.store import DiskCache, Entry, hashed
from jmmc._jax.tracing import calls_back, digest


class Program:
    def __init__(self, function: Callable[..., Any], use: Use, cache: DiskCache | None) -> None:
        self._function, self._use, self._cache = function, use, cache
        self._forms: dict[Any, Any] = {}
        self.calls_back = False

    def compiled(self, *args: Any) -> Any:
        key = _signature(args)
        try:
            if key not in self._forms:
                self._forms[key] = self._maker(args)()
            elif isinstance(self._forms[key], Future):
                self._forms[key] = self._forms.pop(key).result()
        except jax.errors.JaxRuntimeError:  # a hint that this compiler cannot follow
            self._forms[key] = tuned_jit(self._function, "plain").lower(*args).compile()
        return self._forms[key]

    def start(self, pool: Executor, *args: Any) -> None:
        """Tracing happens now. The compiler needs no Python, so it can work beside the caller."""
        if (key := _signature(args)) not in self._forms:
            self._forms[key] = pool.submit(self._maker(args))

    def _maker(self, args: Any) -> Callable[[], Any]:
        cache = self._cache and self._cache.sub(_signature(args))
        entry = cache and cache.load()
        if cache and entry and entry.key == cache.key:
            return lambda: serialize_executable.deserialize_and_load(*entry.executable)
        traced = tuned_jit(self._function, self._use, "stored" if cache else "tuned").trace(*args)
        self.calls_back = calls_back(traced.jaxpr)
        lowered = traced.lower()
        if not cache:
            return lowered.compile
        # Later versions of JAX leave large constants out of the text, and the trace has them.
        return functools.partial(self._stored, lowered, digest(traced.jaxpr), cache, entry)

    def _stored(self, lowered: Any, trace: Any, cache: DiskCache, entry: Entry | None) -> Any:
        text = lowered.as_text()
        # What a custom call refers to, such as a callback, exists only in the process that made it.
        if "custom_call" in text:
            return lowered.compile()
        identity = hashed(text, trace, self._use, lowered.in_tree, lowered.out_tree)
        if entry and entry.text == identity:
            cache.save(identity, entry.executable)
            return serialize_executable.deserialize_and_load(*entry.executable)
        try:
            from jax._src.config import persistent_cache_min_compile_time_secs as least_time
        except ImportError:
            return lowered.compile()
        # A program from JAX's own cache is stored without its code, so none may get in there.
        with least_time(math.inf):  # for this thread alone
            compiled = lowered.compile()
        cache.save(identity, serialize_executable.serialize(compiled))
        return compiled


def _signature(args: Any) -> Any:
    leaves, structure = jax.tree.flatten(args)
    return structure, jnp.result_type(float), *((leaf.shape, leaf.dtype) for leaf in leaves)
