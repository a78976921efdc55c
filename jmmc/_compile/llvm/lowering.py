"""A flat program as one LLVM function: what is stored, what changes in place, and the loops."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmmc._compile.llvm import arithmetic, arrays, processor
from jmmc._compile.llvm.code import Buffer, Code, Number, number, scalar_type
from jmmc._compile.llvm.flat import BOOL, INDEX, Flat, Loop, Unsupported, Value, reads
from jmmc._compile.llvm.views import Memory, View, filled

_MOST_UNSTORED = 80  # instructions for an entry; each is a level of Python's recursion
_SIGNATURE = (
    "ptr noalias %arguments, ptr noalias %scratch, ptr %turn, i64 %chains, i64 %stride, i64 %quota"
)


class Lowered(NamedTuple):
    """The function `run`, whose `arguments` are the shared arrays, the chains' own, the results,
    and then the constants. In those of the chains, an entry's values lie `stride` apart.

    Threads call it side by side, and each takes the next chains by adding to `turn`. A call
    returns when none are left, or after `quota` turns.
    """

    text: str
    constants: list[np.ndarray]
    scratch: int  # bytes


def lowered(flat: Flat, width: int, tuned_for: str) -> Lowered:
    """`tuned_for` is LLVM's name of the processor whose timings order the instructions."""
    memory = Memory(code := Code(width))
    lowering = _Lowering(memory)
    before = processor.flush_subnormals(code)
    for value in flat.shared:
        buffer = Buffer(memory.argument(), value.dtype, False, 1)
        lowering.views[value] = lowering.settled(memory.view(buffer, value.shape))
    pointers = [memory.argument() for _ in flat.own + flat.results]
    used = [value for item in flat.each for value in reads(item)] + flat.results
    lowering.block(flat.once, [], [], [value for value in used if not value.depth])

    def take_turn(left: str) -> list[Number]:
        """The first of the next chains, and the turns that are left after theirs."""
        may = code.emit(f"icmp sgt i64 {left}, 0")
        step = code.emit(f"select i1 {may}, i64 {width}, i64 0")
        first = code.emit(f"atomicrmw add ptr %turn, i64 {step} monotonic")
        first = code.emit(f"select i1 {may}, i64 {first}, i64 %chains")
        return [Number(first, INDEX), Number(code.emit(f"sub i64 {left}, 1"), INDEX)]

    def some_chains(first: list[Number]) -> list[Number]:
        def buffer(value: Value, pointer: str) -> Buffer:
            kind = "i8" if value.dtype == BOOL else scalar_type(value.dtype)
            start = code.emit(f"getelementptr {kind}, ptr {pointer}, i64 {first[0].text}")
            return Buffer(start, value.dtype, True, Number("%stride", INDEX))

        buffers, memory.depth = list(map(buffer, flat.own + flat.results, pointers)), 1
        for value, own in zip(flat.own, buffers, strict=False):
            view = memory.view(own, value.shape)._replace(work=1)
            lowering.views[value] = lowering.settled(view, is_shared=True)
        homes = buffers[len(flat.own) :]
        lowering.homes = dict(zip(flat.results, homes, strict=True))
        results = lowering.block(flat.each, flat.own, flat.results)
        for view, home in zip(results, homes, strict=True):
            if view.buffer is not home:
                memory.write(view, home)
        return take_turn(first[1].text)

    start = take_turn("%quota")
    code.loop(start, lambda x: code.emit(f"icmp slt i64 {x[0].text}, %chains"), some_chains)
    processor.set_control(code, before)
    widths = '"min-legal-vector-width"="512" "prefer-vector-width"="512"'
    attributes = f'{{ nounwind {widths} "tune-cpu"="{tuned_for}" }}'
    lines = [*code.declarations.values(), f"define void @run({_SIGNATURE}) #0 {{", *code.lines]
    text = "\n".join([*lines, "ret void", "}", f"attributes #0 = {attributes}"])
    return Lowered(text, list(memory.constants.values()), memory.most)


class _Lowering:
    def __init__(self, memory: Memory) -> None:
        self.memory, self.code = memory, memory.code
        self.views: dict[Value, View] = {}
        self.homes: dict[Value, Buffer] = {}  # where the caller expects each result
        self._active: Number | None = None  # the lanes that are still in the loops around

    def settled(self, view: View, is_shared: bool = False) -> View:
        """A single number is worked out at once, and an array if it has several readers."""
        if view.size <= 1:
            x = view.only if view.size else number(0)._replace(dtype=view.dtype, text="poison")
            return view._replace(at=lambda _: x, work=0, reads=frozenset(), buffer=None)
        return self.memory.cheap(view) if is_shared or view.work > _MOST_UNSTORED else view

    def block(
        self,
        items: list[Value | Loop],
        given: Sequence[Value],
        results: Sequence[Value],
        kept: Sequence[Value] = (),
    ) -> list[View]:
        """`given` values belong to it from the start, and those `kept` are often read later."""
        left = collections.Counter([*(x for item in items for x in reads(item)), *results, *kept])
        repeated = {*kept, *(x for item in items if isinstance(item, Loop) for x in item.free)}
        # Its arrays that will still be read, which a change in place must not disturb.
        alive = dict.fromkeys(x for x in given if left[x] and math.prod(x.shape) > 1)
        for item in items:
            for value in reads(item):
                left[value] -= 1
                if not left[value]:
                    alive.pop(value, None)
            if isinstance(item, Loop):
                made = zip(item.results, self._loop(item, alive), strict=True)
            else:
                made = zip([item], [self._value(item, alive)], strict=True)
            for value, view in made:
                self.views[value] = self.settled(view, left[value] > 1 or value in repeated)
                if left[value] and view.size > 1:
                    alive[value] = None
        return [self.views[value] for value in results]

    def _value(self, value: Value, alive: dict[Value, None]) -> View:
        if value.name == "constant":
            return self.memory.constant(value.params)
        if value.name in arrays.IN_PLACE:
            first = self._owned(value.inputs[0], value, [*alive, *value.inputs[1:]])
            others = [self.views[x] for x in value.inputs[1:]]
            return arrays.IN_PLACE[value.name](self.memory, value, first, *others)
        rule = (
            arrays.elementwise if value.name in arithmetic.NAMES else arrays.RULES.get(value.name)
        )
        if not rule:
            raise Unsupported(value.name)
        view = rule(self.memory, value, *(self.views[x] for x in value.inputs))
        return view._replace(is_varying=value.is_varying)  # as where only an index varies

    def _owned(self, source: Value, like: Value, others: Sequence[Value]) -> View:
        """The entries of `source` in a buffer that may be changed, with no harm to the `others`."""
        view, memory = self.views[source], self.memory
        buffer = view.buffer
        is_own = buffer and buffer.depth == memory.depth and buffer.is_varying == like.is_varying
        if not (buffer and is_own) or source in others:
            return memory.stored(view, like)._replace(bounds=(-math.inf, math.inf))
        for other in others:
            if buffer in self.views[other].reads:
                self.views[other] = memory.stored(self.views[other])
        return memory.view(buffer, view.shape)

    def _loop(self, loop: Loop, alive: dict[Value, None]) -> list[View]:
        code, memory, outer = self.code, self.memory, self._active
        firsts = [carry.inputs[0] for carry in loop.carries]
        singles = [carry for carry in loop.carries if math.prod(carry.shape) == 1]
        start = [code.spread(self.views[x.inputs[0]].only, x.is_varying) for x in singles]
        buffers: dict[Value, Buffer] = {}
        for i, carry in enumerate(loop.carries):
            if math.prod(carry.shape) == 1:
                continue
            home = self.homes.get(loop.results[i])
            if home and carry.is_varying and self.views[firsts[i]].is_empty:
                # A result that the loop fills goes straight to its place.
                home.depth = memory.depth
                view = memory.view(home, carry.shape)
            else:
                view = self._owned(firsts[i], carry, [*alive, *loop.free, *firsts[i + 1 :]])
            assert view.buffer
            self.views[carry], buffers[carry] = view, view.buffer

        def going(numbers: list[Number]) -> Number:
            is_masked = outer and numbers[0].is_varying
            return code.binary("and", numbers[0], outer) if outer and is_masked else numbers[0]

        def step(numbers: list[Number]) -> list[Number]:
            self.views |= {x: filled(x.shape, n) for x, n in zip(singles, numbers, strict=True)}
            self._active = going(numbers) if numbers[0].is_varying else outer
            following = [carry.inputs[1] for carry in loop.carries]
            views = dict(
                zip(loop.carries, self.block(loop.body, loop.carries, following), strict=True)
            )
            self._write_back([(buffer, views[carry]) for carry, buffer in buffers.items()])
            return [views[carry].only for carry in singles]

        used = memory.used
        self._descend(buffers, 1)
        last = code.loop(start, lambda numbers: code.any(going(numbers)), step)
        self._descend(buffers, -1)
        for home in {*self.homes.values()} & {*buffers.values()}:
            home.depth = -1  # so that nothing changes it in place
        memory.used, self._active = used, outer
        ends = {x: filled(x.shape, n) for x, n in zip(singles, last, strict=True)}
        return [ends.get(x) or memory.view(buffers[x], x.shape) for x in loop.carries]

    def _descend(self, buffers: dict[Value, Buffer], levels: int) -> None:
        self.memory.depth += levels
        for buffer in buffers.values():
            buffer.depth += levels

    def _write_back(self, pairs: list[tuple[Buffer, View]]) -> None:
        """All at once, as it were: one that reads what another is about to replace goes aside."""
        safe, replaced = [], set[Buffer]()
        for buffer, view in pairs:
            if view.buffer is not buffer:
                is_disturbed = view.reads & replaced or (
                    buffer in view.reads and not view.is_aligned
                )
                safe.append((buffer, self.memory.stored(view) if is_disturbed else view))
                replaced.add(buffer)
        for buffer, view in safe:
            self.memory.write(view, buffer)
