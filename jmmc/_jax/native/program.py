"""A function of one chain in machine code: made once, early if it is asked, and kept on disk."""

import contextlib
import functools
import logging
import pickle
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np

from jmmc._jax import store
from jmmc._jax.garbage import uncollected
from jmmc._jax.native.machine import Image, Machine, compiler
from jmmc._jax.store import Source, Store
from jmmc._jax.tracing import digest, trace_with_shapes

_NEEDS_XLA = "needs XLA"
_LOG = logging.getLogger("jmmc")


class NativeProgram:
    def __init__(self, function: Callable[[Any, Any], Any], source: Source | None) -> None:
        self._function, self._source = function, source
        self._forms: dict[Any, Any] = {}

    def compiled(self, own: Any, shared: Any) -> Machine | None:
        """For any number of rows of `own`. None if it needs XLA."""
        if (key := _signature(own, shared)) not in self._forms:
            maker = self._maker(key)
            self._forms[key] = maker and maker()
        elif isinstance(self._forms[key], Future):
            self._forms[key] = self._forms.pop(key).result()
        return self._forms[key]

    def start(self, pool: Executor, own: Any, shared: Any) -> bool:
        """Traces now, and tells whether it can be compiled. LLVM works beside the caller."""
        if (key := _signature(own, shared)) not in self._forms:
            maker = self._maker(key)
            self._forms[key] = maker and pool.submit(maker)
        return self._forms[key] is not None

    @uncollected()
    def _maker(self, key: Any) -> Callable[[], Machine | None] | None:
        disk, (structure, _, own, *kinds) = store.current(), key
        shortcut = self._source and (self._source, "native", str(key))
        # A shortcut leads to the name that the trace would have given.
        if (name := disk and shortcut and disk.load(shortcut)) == _NEEDS_XLA:
            return None
        if disk and name and (image := disk.load(name)):
            return functools.partial(_loaded, lambda: image)
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
        program, shapes = trace_with_shapes(self._function, *arguments)
        trace = disk and digest(program)
        name = trace and store.hashed(trace, "native", str(key), str(jax.tree.structure(shapes)))
        try:
            if disk and name and (image := disk.load(name)):
                maker = functools.partial(_loaded, lambda: image)
            else:
                maker = functools.partial(_loaded, compiler(program, own, shapes), disk, name)
        except Exception as error:  # it is only for speed, so whatever it cannot take
            _LOG.debug("XLA compiles this program: %r", error)
            maker, name = None, _NEEDS_XLA
        if disk and shortcut and name:
            disk.save(name, shortcut)
        return maker


def _loaded(make: Callable[[], Image], disk: Store | None = None, name: Any = None) -> Any:
    try:
        machine = Machine(image := make())
    except (ImportError, OSError, RuntimeError) as error:  # as where memory may not be run
        _LOG.debug("XLA compiles this program: %r", error)
        return None
    if disk and name:
        with contextlib.suppress(AttributeError, pickle.PickleError):  # it names a local class
            disk.save(image, name)
    return machine


def arrays_of(tree: Any) -> list[np.ndarray]:
    """In the types that JAX would give them."""
    arrays = map(np.asarray, jax.tree.leaves(tree))
    return [x.astype(jax.dtypes.canonicalize_dtype(x.dtype), copy=False) for x in arrays]


def _signature(own: Any, shared: Any) -> Any:
    kinds = [(x.shape[1:], x.dtype) for x in arrays_of(own)]
    others = [(x.shape, x.dtype) for x in arrays_of(shared)]
    precision = jax.dtypes.canonicalize_dtype(float)
    return jax.tree.structure((own, shared)), precision, len(kinds), *kinds, *others
