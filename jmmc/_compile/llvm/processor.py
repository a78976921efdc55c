"""All that jmmc's compiler must know of the processor and the system."""

import platform
import sys

from jmmc._compile.llvm.code import Code

PLATFORM = sys.platform, platform.machine()
# llvmlite has no JITLink on Windows.
IS_AVAILABLE = PLATFORM in {("linux", "x86_64"), ("linux", "aarch64"), ("darwin", "arm64")}
IS_PROVEN = PLATFORM == ("linux", "x86_64")  # where the tests have run on real hardware
_IS_ARM = PLATFORM[1] in ("aarch64", "arm64")
# The bits of the control register that flush subnormal numbers to zero, as XLA does.
_X86_FLUSH, _ARM_FLUSH = 0x8040, 1 << 24


def flush_subnormals(code: Code) -> str:
    """Returns the control register's earlier value."""
    if _IS_ARM:
        before = code.call("llvm.aarch64.get.fpcr", "i64", [])
        set_control(code, code.emit(f"or i64 {before}, {_ARM_FLUSH}"))
    else:
        code.lines.append("%control = alloca i32")
        code.call("llvm.x86.sse.stmxcsr", "void", [("ptr", "%control")])
        before = code.emit("load i32, ptr %control")
        set_control(code, code.emit(f"or i32 {before}, {_X86_FLUSH}"))
    return before


def set_control(code: Code, value: str) -> None:
    if _IS_ARM:
        code.call("llvm.aarch64.set.fpcr", "void", [("i64", value)])
    else:
        code.lines.append(f"store i32 {value}, ptr %control")
        code.call("llvm.x86.sse.ldmxcsr", "void", [("ptr", "%control")])
