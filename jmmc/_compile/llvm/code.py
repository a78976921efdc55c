"""LLVM's text for one function: its numbers, its memory and its counted loops.

A number that varies between chains is a vector with a lane for each. One that does not is a scalar.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jmmc._compile.llvm.flat import BOOL, INDEX, Shape

ALIGNMENT = 64  # bytes
_WRITTEN_OUT = 48  # instructions, up to which a loop is not worth its own


class Number(NamedTuple):
    text: str
    dtype: np.dtype
    is_varying: bool = False

    @property
    def is_literal(self) -> bool:
        return self.text[0] != "%"


Place = int | Number
Index = tuple[Place, ...]


@dataclass(eq=False)
class Buffer:
    pointer: str
    dtype: np.dtype
    is_varying: bool
    stride: Place  # from one entry to the next, in numbers
    depth: int = -1  # of the block that may change it


def literal(value: Any, dtype: np.dtype) -> Number:
    if dtype.kind == "f":
        return Number(f"0x{np.float64(dtype.type(value)).view(np.uint64):016X}", dtype)
    return Number(str(bool(value)).lower() if dtype == BOOL else str(int(value)), dtype)


def number(place: Place) -> Number:
    return place if isinstance(place, Number) else Number(str(place), INDEX)


def scalar_type(dtype: np.dtype) -> str:
    if dtype.kind == "f":
        return "double" if dtype.itemsize == 8 else "float"
    return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"


class Code:
    def __init__(self, width: int) -> None:
        self.width, self.lines, self.label = width, ["entry:"], "entry"
        self.declarations: dict[str, str] = {}
        self._count = itertools.count()

    def name(self) -> str:
        return f"v{next(self._count)}"

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%{(name := self.name())} = {instruction}")
        return f"%{name}"

    def type(self, dtype: np.dtype, is_varying: bool) -> str:
        return f"<{self.width} x {scalar_type(dtype)}>" if is_varying else scalar_type(dtype)

    def typed(self, x: Number) -> str:
        return f"{self.type(x.dtype, x.is_varying)} {x.text}"

    def spread(self, x: Number, is_varying: bool = True) -> Number:
        if x.is_varying or not is_varying:
            return x
        if x.is_literal:
            return Number(f"splat ({self.typed(x)})", x.dtype, True)
        vector = self.type(x.dtype, True)
        one = self.emit(f"insertelement {vector} poison, {self.typed(x)}, i32 0")
        text = (
            f"shufflevector {vector} {one}, {vector} poison, <{self.width} x i32> zeroinitializer"
        )
        return Number(self.emit(text), x.dtype, True)

    def binary(self, instruction: str, a: Number, b: Number, dtype: Any = None) -> Number:
        a, b = self.spread(a, b.is_varying), self.spread(b, a.is_varying)
        text = self.emit(f"{instruction} {self.typed(a)}, {b.text}")
        return Number(text, a.dtype if dtype is None else dtype, a.is_varying)

    def select(self, test: Number, a: Number, b: Number) -> Number:
        is_varying = test.is_varying or a.is_varying or b.is_varying
        both = ", ".join(self.typed(self.spread(x, is_varying)) for x in (a, b))
        return Number(self.emit(f"select {self.typed(test)}, {both}"), a.dtype, is_varying)

    def cast(self, instruction: str, x: Number, dtype: np.dtype) -> Number:
        text = f"{instruction} {self.typed(x)} to {self.type(dtype, x.is_varying)}"
        return Number(self.emit(text), dtype, x.is_varying)

    def call(self, name: str, result: str, arguments: Sequence[tuple[str, str]]) -> str:
        """Of a function that LLVM or the C library has. Each argument is a type and a text."""
        types = ", ".join(kind for kind, _ in arguments)
        self.declarations[name] = f"declare {result} @{name}({types})"
        text = f"call {result} @{name}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.emit(text)
        self.lines.append(text)
        return ""

    def any(self, test: Number) -> str:
        if not test.is_varying:
            return test.text
        bits = self.emit(f"bitcast {self.typed(test)} to i{self.width}")
        return self.emit(f"icmp ne i{self.width} {bits}, 0")

    def plus(self, a: Place, b: Place) -> Place:
        if isinstance(a, int) and isinstance(b, int):
            return a + b
        return a if b == 0 else b if a == 0 else self.binary("add nsw", number(a), number(b))

    def times(self, a: Place, b: Place) -> Place:
        if isinstance(a, int) and isinstance(b, int):
            return a * b
        return a if b == 1 or a == 0 else self.binary("mul nsw", number(a), number(b))

    def flat(self, index: Index, shape: Shape) -> Place:
        place: Place = 0
        for i, length in zip(index, shape, strict=True):
            place = self.plus(self.times(place, length), i)
        return place

    def _address(self, buffer: Buffer, place: Place) -> tuple[np.dtype, str, bool]:
        """The type in memory, the pointer, and whether each lane has its own."""
        dtype = np.dtype(np.int8) if buffer.dtype == BOOL else buffer.dtype
        offset = number(self.times(place, buffer.stride))
        if offset.is_varying and buffer.is_varying:
            lanes = ", ".join(f"i64 {i}" for i in range(self.width))
            offset = self.binary("add", offset, Number(f"<{lanes}>", INDEX, True))
        text = f"getelementptr {scalar_type(dtype)}, ptr {buffer.pointer}, {self.typed(offset)}"
        return dtype, self.emit(text), offset.is_varying

    def _lanes(self, pointers: str) -> list[str]:
        vector = f"<{self.width} x ptr> {pointers}"
        return [self.emit(f"extractelement {vector}, i32 {i}") for i in range(self.width)]

    def joined(self, texts: Sequence[str], dtype: np.dtype) -> Number:
        x = Number("poison", dtype, True)
        for i, text in enumerate(texts):
            filled = f"insertelement {self.typed(x)}, {scalar_type(dtype)} {text}, i32 {i}"
            x = Number(self.emit(filled), dtype, True)
        return x

    def lane(self, x: Number, i: int) -> Number:
        is_one = not x.is_varying
        return (
            x if is_one else Number(self.emit(f"extractelement {self.typed(x)}, i32 {i}"), x.dtype)
        )

    def load(self, buffer: Buffer, place: Place) -> Number:
        dtype, pointer, is_scattered = self._address(buffer, place)
        if is_scattered:
            loads = [f"load {scalar_type(dtype)}, ptr {each}" for each in self._lanes(pointer)]
            x = self.joined(list(map(self.emit, loads)), dtype)
        else:
            text = f"load {self.type(dtype, buffer.is_varying)}, ptr {pointer}"
            x = Number(
                self.emit(f"{text}, align {self._alignment(buffer)}"), dtype, buffer.is_varying
            )
        return self.cast("trunc", x, BOOL) if buffer.dtype == BOOL else x

    def store(self, buffer: Buffer, place: Place, x: Number) -> None:
        dtype, pointer, is_scattered = self._address(buffer, place)
        x = self.spread(self.cast("zext", x, dtype) if x.dtype == BOOL else x, buffer.is_varying)
        assert x.is_varying == buffer.is_varying >= is_scattered and x.dtype == dtype
        if is_scattered:
            for i, each in enumerate(self._lanes(pointer)):
                self.lines.append(f"store {self.typed(self.lane(x, i))}, ptr {each}")
        else:
            self.lines.append(
                f"store {self.typed(x)}, ptr {pointer}, align {self._alignment(buffer)}"
            )

    def _alignment(self, buffer: Buffer) -> int:
        lanes = self.width if buffer.stride == self.width else 1
        return min(buffer.dtype.itemsize * lanes, ALIGNMENT)

    def loop(
        self,
        first: Sequence[Number],
        test: Callable[[list[Number]], str],
        step: Callable[[list[Number]], Sequence[Number]],
        runs_once: bool = False,
    ) -> list[Number]:
        """The numbers at the end. If it `runs_once` at least, the test follows the step."""
        head, body, end, before = self.name(), self.name(), self.name(), self.label
        self.lines += [f"br label %{head}", f"{head}:"]
        self.label, at = head, len(self.lines)
        self.lines.append("")
        carried = [x._replace(text=f"%{self.name()}") for x in first]
        if not runs_once:
            self.lines += [f"br i1 {test(carried)}, label %{body}, label %{end}", f"{body}:"]
            self.label = body
        last = [self.spread(x, y.is_varying) for x, y in zip(step(carried), first, strict=True)]
        onwards = f"i1 {test(last)}, label %{head}, label %{end}" if runs_once else f"label %{head}"
        self.lines += [f"br {onwards}", f"{end}:"]
        self.lines[at] = "\n".join(
            f"{x.text} = phi {self.type(x.dtype, x.is_varying)} "
            f"[{a.text}, %{before}], [{b.text}, %{self.label}]"
            for x, a, b in zip(carried, first, last, strict=True)
        )
        self.label = end
        return last if runs_once else carried

    def fold(
        self,
        shape: Shape,
        work: int,
        step: Callable[[Index, list[Number]], list[Number]],
        first: Sequence[Number] = (),
    ) -> list[Number]:
        """Over all indices of `shape`, at each of which `step` takes about `work` instructions."""
        if not shape or not math.prod(shape):
            return list(first) if shape else step((), list(first))

        def inner(i: Place, carried: Sequence[Number]) -> list[Number]:
            return self.fold(shape[1:], work, lambda index, x: step((i, *index), x), carried)

        if shape[0] == 1 or math.prod(shape) * (work + 2) <= _WRITTEN_OUT:
            for i in range(shape[0]):
                first = inner(i, first)
            return list(first)
        return self.loop(
            [number(0), *first],
            lambda x: self.emit(f"icmp ne i64 {x[0].text}, {shape[0]}"),
            lambda x: [number(self.plus(x[0], 1)), *inner(x[0], x[1:])][: 1 + len(first)],
            runs_once=True,
        )[1:]

    def each(self, shape: Shape, work: int, act: Callable[[Index], Any]) -> None:
        self.fold(shape, work, lambda index, _: act(index) or [])
