"""Compiled programs on disk, for later processes. docs/files.md has the format.

JAX's own cache needs global settings, and finds a program only after lowering it. Here a program is
found by its trace, or by a `Source` that spares the tracing too. Whatever fails costs only time.
"""

import contextlib
import functools
import hashlib
import importlib.util
import io
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jmmc._compile.fallbacks import is_plain
from jmmc._compile.structures import described, structure_of
from jmmc._errors import InputError
from jmmc._files import cache_folder, write_atomically

MOST_BYTES = 2**30
_FORMAT = b"jmmc program, format version 3\n"
_MAKERS = "jax", "jaxlib", "numpyro", "diffrax", "equinox", "llvmlite"


class Source(NamedTuple):
    """All that a program's trace depends on, apart from its arguments' shapes and the libraries."""

    key: str


def source_of(parent: Source | None, *name: Any) -> Source | None:
    return parent and Source(hashed(parent.key, name))


class Entry(NamedTuple):
    facts: Any  # anything that JSON can hold
    blobs: Sequence[bytes] = ()


class Store(NamedTuple):
    folder: Path
    platform: str

    def load(self, *name: Any) -> Entry | None:
        """None, unless there is an undamaged entry that this user wrote."""
        path = self._path(name)
        try:
            with open(path, "rb") as file:
                owner = os.fstat(file.fileno()).st_uid
                head, _, content = file.read().partition(b"\0")
        except OSError:
            return None
        if head != _head(content) or owner != getattr(os, "geteuid", lambda: owner)():
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # the longest unused are the first to go
        stream = io.BytesIO(content)
        facts, sizes = json.loads(stream.readline())
        return Entry(facts, [stream.read(size) for size in sizes])

    def save(self, entry: Entry, *name: Any) -> None:
        line = json.dumps([entry.facts, [len(blob) for blob in entry.blobs]]) + "\n"
        content = b"".join([line.encode(), *entry.blobs])
        with contextlib.suppress(InputError, OSError):
            write_atomically({self._path(name): _head(content) + b"\0" + content})
            _trim(self.folder)

    def follow(self, shortcut: Any) -> tuple[str | None, Any]:
        """The name that a trace would give the program, and the structure of its results."""
        entry = shortcut and self.load(shortcut)
        return (entry.facts[0], structure_of(entry.facts[1])) if entry else (None, None)

    def lead(self, shortcut: Any, name: str, structure: Any) -> None:
        """Results that hold a user's class get no shortcut, as only a trace can tell which."""
        if shortcut and (description := described(structure)):
            self.save(Entry([name, description]), shortcut)

    def _path(self, name: Any) -> Path:
        return self.folder / f"{hashed(self.platform, name)[:32]}.program"


def current() -> Store | None:
    folder, settings = cache_folder(), jax.config.values
    is_simple = jax.default_backend() == "cpu" and jax.device_count() == 1 and not is_plain()
    if not (folder and is_simple and settings["jax_enable_compilation_cache"] and _machine()):
        return None
    relevant = sorted(item for item in settings.items() if "cache" not in item[0])
    return Store(folder, hashed(_machine(), relevant, os.environ.get("XLA_FLAGS")))


@functools.cache
def _machine() -> str | None:
    """The processor and the code. Files count by size and time, as Python itself judges them."""
    try:
        from jaxlib import xla_client

        processor = xla_client.get_topology_for_devices(jax.devices()).fingerprint()
        own = [(path, path.stat()) for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    except (ImportError, AttributeError, OSError):  # the first is no public part of JAX
        return None
    makers = [name for name in _MAKERS if importlib.util.find_spec(name)]
    versions = [__import__(name).__version__ for name in makers]
    return hashed(processor, sys.version, versions, [(p, s.st_size, s.st_mtime_ns) for p, s in own])


def _head(content: bytes) -> bytes:
    return _FORMAT + hashlib.sha256(content).hexdigest().encode()


def _trim(folder: Path) -> None:
    """Only files that jmmc or JAX put there, as the user may have named a folder with others."""
    entries = []
    for pattern in ("*.program", "*-cache", "models/*/**/*.bin"):
        for path in folder.glob(pattern):
            with contextlib.suppress(OSError):  # another run may be trimming too
                entries += [((found := path.stat()).st_mtime_ns, found.st_size, path)]
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in sorted(entries):
        if excess > 0:
            with contextlib.suppress(OSError):
                path.unlink()
            excess -= size


def hashed(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()
