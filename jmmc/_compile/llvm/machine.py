"""Machine code: compiled by LLVM, loaded into this process, and run on several threads."""

import contextlib
import ctypes
import functools
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jmmc._compile.llvm.code import ALIGNMENT
from jmmc._compile.llvm.flat import Loop, Unsupported, Value, flattened
from jmmc._compile.llvm.lowering import lowered

_SHORT = 2500  # operations in loops
_PAUSE = 0.05  # seconds, after which the calling thread returns to Python, to hear a Ctrl-C
_MOST_SCRATCH = 2**28  # bytes
_RUN = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 3)
_LIBRARIES, _ONE_LINKER = itertools.count(), threading.Lock()


class Image(NamedTuple):
    """All that a later process needs to run a program."""

    machine_code: bytes
    constants: list[np.ndarray]
    scratch: int
    width: int
    results: list[tuple[tuple[int, ...], np.dtype]]


def compiler(program: ClosedJaxpr, own: int) -> Callable[[], Image]:
    """Raises `Unsupported` at once. What it returns needs little Python, and suits a thread."""
    flat = flattened(program, own)
    width = _lanes() * _registers(flat.each)
    text, constants, scratch = lowered(flat, width, _tuned_for())
    if scratch > _MOST_SCRATCH:
        raise Unsupported("arrays too large for each thread to have its own")
    results = [(x.shape, x.dtype) for x in flat.results]
    return lambda: Image(_compiled(text), constants, scratch, width, results)


def _registers(items: list[Value | Loop]) -> int:
    """For each number. More hide each other's latencies, but would make more chains wait."""
    if any(loop.carries[0].is_varying for loop in _loops(items)):
        return 1
    return 4 if sum(len(loop.body) for loop in _loops(items)) < _SHORT else 2


def _loops(items: list[Value | Loop]) -> list[Loop]:
    return [each for item in items if isinstance(item, Loop) for each in (item, *_loops(item.body))]


@functools.cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


@functools.cache
def _features() -> str:
    try:
        return str(_llvm().get_host_cpu_features().flatten())
    except RuntimeError:  # the processor's name then implies them
        return ""


def _lanes() -> int:
    """Arm's registers hold only two numbers, but there are twice as many of them as in AVX2."""
    return 8 if "+avx512f" in _features() else 4


def _tuned_for() -> str:
    """For AMD's Zen, LLVM would order the instructions twice.

    That takes up to half of its time, and makes the code at most 2% faster.
    """
    name = str(_llvm().get_host_cpu_name())
    return "generic" if name.startswith("znver") else name


def _target() -> Any:
    llvm = _llvm()
    processor = llvm.get_host_cpu_name(), _features()
    return llvm.Target.from_default_triple().create_target_machine(
        *processor, opt=2, reloc="pic", codemodel="small"
    )


def _compiled(text: str) -> bytes:
    llvm = _llvm()
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.verify()
        with _target() as target:
            module.triple, module.data_layout = target.triple, str(target.target_data)
            return bytes(target.emit_object(module))


@functools.cache
def _linker() -> Any:
    with contextlib.suppress(OSError):  # other systems have its functions in their C library
        ctypes.CDLL("libm.so.6", ctypes.RTLD_GLOBAL)
    return _llvm().create_lljit_compiler(use_jit_link=True)


class Machine:
    def __init__(self, image: Image, structure: Any) -> None:
        """`structure` is that of the results."""
        builder = _llvm().JITLibraryBuilder().add_object_img(image.machine_code)
        builder = builder.add_current_process().export_symbol("run")
        with _ONE_LINKER:
            self._library = builder.link(_linker(), f"jmmc{next(_LIBRARIES)}")  # it owns the code
        self._image, self._run = image, _RUN(self._library["run"])
        self._structure = structure

    def __call__(
        self, own: list[np.ndarray], shared: list[np.ndarray], pool: Any = None, threads: int = 1
    ) -> Any:
        """The results have the chains as their first axis, and as the innermost in memory."""
        image, n = self._image, len(own[0])
        whole = n + -n % image.width
        stride = whole + 8  # rows a power of two apart would compete for the cache
        inputs = [np.empty((*x.shape[1:], stride), x.dtype) for x in own]
        for padded, x in zip(inputs, own, strict=True):
            padded[..., :n], padded[..., n:] = np.moveaxis(x, 0, -1), x[-1, ..., None]
        results = [np.empty((*shape, stride), dtype) for shape, dtype in image.results]
        arrays = [*map(np.ascontiguousarray, shared), *inputs, *results, *image.constants]
        pointers, turn = np.array([x.ctypes.data for x in arrays]), np.zeros(1, np.int64)

        def work(quota: int, _: Any = arrays) -> None:  # which must outlive it
            scratch = np.empty(image.scratch + ALIGNMENT, np.uint8)
            start = scratch.ctypes.data + -scratch.ctypes.data % ALIGNMENT
            self._run(pointers.ctypes.data, start, turn.ctypes.data, n, stride, quota)

        helpers = [pool.submit(work, n) for _ in range(min(threads, whole // image.width) - 1)]
        quota = 2
        try:
            while turn[0] < n:
                began = time.perf_counter()
                work(quota)
                quota = max(1, int(quota * min(_PAUSE / (time.perf_counter() - began + 1e-9), 16)))
        finally:
            turn[0] = whole  # after an interrupt, the helpers take no more
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        # `np.moveaxis` would take as long as a small batch does.
        moved = [y[..., :n].transpose(-1, *range(y.ndim - 1)) for y in results]
        return jax.tree.unflatten(self._structure, moved)
