"""An array as a way to get at its entries. It is stored only where that spares work."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jmmc._compile.llvm.code import ALIGNMENT, Buffer, Code, Index, Number, Place, literal
from jmmc._compile.llvm.flat import Shape


class View(NamedTuple):
    shape: Shape
    dtype: np.dtype
    is_varying: bool
    at: Callable[[Index], Number]
    work: int = 0  # instructions for an entry
    reads: frozenset[Buffer] = frozenset()
    is_aligned: bool = True  # whether an entry reads only the buffers' entries at its own place
    buffer: Buffer | None = None  # that holds just this array
    bounds: tuple[float, float] = (-math.inf, math.inf)
    is_empty: bool = False  # then any entries will do

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def only(self) -> Number:
        return self.at((0,) * len(self.shape))

    def mapped(self, shape: Shape, source: Callable[[Index], Sequence[Place]]) -> "View":
        """Its entries in another order, or some of them."""
        return self._replace(
            shape=shape,
            at=lambda index: self.at(tuple(source(index))),
            is_aligned=not self.reads,
            buffer=None,
        )


def filled(shape: Shape, x: Number) -> View:
    return View(shape, x.dtype, x.is_varying, lambda _: x)


def computed(like: Any, at: Callable[[Index], Number], work: int, *sources: View) -> View:
    """With the shape and kind of `like`. It counts as aligned if its sources of that size are."""
    size = math.prod(like.shape)
    return View(
        *(like.shape, like.dtype, like.is_varying, at),
        work + sum(source.work for source in sources),
        frozenset[Buffer]().union(*(source.reads for source in sources)),
        all(not x.reads or (x.is_aligned and x.size == size) for x in sources),
    )


class Memory:
    """The scratch space of one thread, and the arrays that a call is given."""

    def __init__(self, code: Code) -> None:
        self.code, self.depth = code, 0
        self.used = self.most = 0  # bytes
        self.arguments = 0
        self.constants: dict[int, np.ndarray] = {}

    def argument(self) -> str:
        """The next of the pointers that a call is given."""
        self.arguments += 1
        place = self.code.emit(f"getelementptr ptr, ptr %arguments, i64 {self.arguments - 1}")
        return self.code.emit(f"load ptr, ptr {place}")

    def allocated(self, like: Any) -> Buffer:
        stride = self.code.width if like.is_varying else 1
        pointer = self.code.emit(f"getelementptr i8, ptr %scratch, i64 {self.used}")
        size = math.prod(like.shape) * stride * like.dtype.itemsize
        self.used += size + -size % ALIGNMENT
        self.most = max(self.most, self.used)
        return Buffer(pointer, like.dtype, like.is_varying, stride, self.depth)

    def view(self, buffer: Buffer, shape: Shape) -> View:
        def at(index: Index) -> Number:
            return self.code.load(buffer, self.code.flat(index, shape))

        return View(
            shape, buffer.dtype, buffer.is_varying, at, 0, frozenset([buffer]), True, buffer
        )

    def constant(self, array: np.ndarray) -> View:
        if array.size <= 1 or (bits := array.view(f"u{array.itemsize}")).min() == bits.max():
            view = filled(array.shape, literal(array.flat[0] if array.size else 0, array.dtype))
        else:
            self.constants[self.arguments] = np.ascontiguousarray(array)
            stored = self.view(Buffer(self.argument(), array.dtype, False, 1), array.shape)

            def at(index: Index) -> Number:
                is_known = all(isinstance(i, int) for i in index)
                return literal(array[index], array.dtype) if is_known else stored.at(index)  # type: ignore[index]

            view = stored._replace(at=at)
        is_whole = array.size and array.dtype.kind in "iu"
        return view._replace(bounds=(int(array.min()), int(array.max()))) if is_whole else view

    def write(
        self, view: View, buffer: Buffer, place: Callable[[Index], Place] | None = None
    ) -> None:
        """`place` says where each entry goes, if not to its own."""

        def act(index: Index) -> None:
            where = place(index) if place else self.code.flat(index, view.shape)
            self.code.store(buffer, where, view.at(index))

        if not view.is_empty:
            self.code.each(view.shape, view.work, act)

    def stored(self, view: View, like: Any = None) -> View:
        """In a new buffer, which varies if `like` does."""
        self.write(view, buffer := self.allocated(like or view))
        return self.view(buffer, view.shape)._replace(bounds=view.bounds)

    def cheap(self, view: View) -> View:
        """For a reader that takes an entry many times."""
        return self.stored(view) if view.work else view
