"""A function of one chain in machine code: made once, early if it is asked, and kept on disk."""

import functools
import io
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

import jax
import numpy as np

from jmmc._compile import store
from jmmc._compile.fallbacks import fell_back
from jmmc._compile.garbage import uncollected
from jmmc._compile.llvm.machine import Image, Machine, compiler
from jmmc._compile.store import Entry, Source, Store
from jmmc._compile.tracing import digest, trace_with_shapes

_NEEDS_XLA = "needs XLA"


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
        name, results = disk.follow(shortcut) if disk else (None, None)
        if name == _NEEDS_XLA:
            return None
        if found := _stored(disk, name, results):
            return found
        arguments = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*kind) for kind in kinds])
        program, shapes = trace_with_shapes(self._function, *arguments)
        trace, results = disk and digest(program), jax.tree.structure(shapes)
        name = store.hashed(trace, "native", str(key)) if trace else None
        try:
            maker = _stored(disk, name, results)
            maker = maker or functools.partial(_loaded, compiler(program, own), results, disk, name)
        except Exception as error:  # it is only for speed, so whatever it cannot take
            fell_back("jmmc's compiler", error)
            maker, name = None, _NEEDS_XLA
        if disk and name:
            disk.lead(shortcut, name, results)
        return maker


def _stored(disk: Store | None, name: str | None, results: Any) -> Callable[[], Any] | None:
    if not (disk and name and (entry := disk.load(name))):
        return None
    (scratch, width, kinds), (machine_code, *constants) = entry
    arrays = [np.load(io.BytesIO(blob), allow_pickle=False) for blob in constants]
    kinds = [(tuple(shape), np.dtype(dtype)) for shape, dtype in kinds]
    return functools.partial(
        _loaded, lambda: Image(machine_code, arrays, scratch, width, kinds), results
    )


def _entry(image: Image) -> Entry:
    blobs = [image.machine_code]
    for array in image.constants:
        np.save(stream := io.BytesIO(), array, allow_pickle=False)
        blobs.append(stream.getvalue())
    kinds = [(shape, dtype.str) for shape, dtype in image.results]
    return Entry([int(image.scratch), image.width, kinds], blobs)


def _loaded(
    make: Callable[[], Image], results: Any, disk: Store | None = None, name: str | None = None
) -> Machine | None:
    try:
        machine = Machine(image := make(), results)
    except (OSError, RuntimeError) as error:
        fell_back("jmmc's compiler", error)
        return None
    if disk and name:
        disk.save(_entry(image), name)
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
