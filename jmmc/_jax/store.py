"""Compiled programs on disk, found without tracing them. Only the command line turns this on.

JAX's own cache knows a program by its text, and making that text takes a third of a repeated
command's time. Here the key is all that the text could depend on: the model's file, every module
that is loaded, JAX's settings, the processor, and the traces of the model's own functions.
"""

import contextlib
import hashlib
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jmmc._errors import InputError
from jmmc._files import write_atomically

_FORMAT = b"jmmc program, format version 1\n"
_place: ContextVar[tuple[Path, str] | None] = ContextVar("place", default=None)


class Entry(NamedTuple):
    key: str
    text: str  # a digest of the program, which a new key, as after an edited comment, may share
    executable: Any


class DiskCache(NamedTuple):
    """The programs of one model file. A changed model replaces them, so they do not pile up."""

    folder: Path
    key: str
    platform: str

    def sub(self, *name: Any) -> "DiskCache":
        return self._replace(folder=self.folder / hashed(name)[:16])

    def load(self) -> Entry | None:
        """None, unless this cache holds an undamaged entry that this platform can run."""
        try:
            head, _, content = self.folder.with_suffix(".bin").read_bytes().partition(b"\0")
        except OSError:
            return None
        return Entry(*pickle.loads(content)) if head == self._head(content) else None

    def save(self, text: str, executable: Any) -> None:
        content = pickle.dumps((self.key, text, executable))
        with contextlib.suppress(InputError):  # a full disk must not end the fit
            write_atomically(
                {self.folder.with_suffix(".bin"): self._head(content) + b"\0" + content}
            )

    def _head(self, content: bytes) -> bytes:
        return _FORMAT + hashed(self.platform, hashlib.sha256(content).hexdigest()).encode()


@contextlib.contextmanager
def keeping(model_name: str, source: bytes) -> Iterator[None]:
    """Use JAX's cache folder, if it has one, for the model that `source` defines."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    is_on = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    place = Path(folder or "") / "models" / hashed(model_name)[:16], hashed(source)
    token = _place.set(place if is_on else None)
    try:
        yield
    finally:
        _place.reset(token)


def is_keeping() -> bool:
    return _place.get() is not None and jax.default_backend() == "cpu" and jax.device_count() == 1


def subcache(cache: DiskCache | None, *name: Any) -> DiskCache | None:
    return cache and cache.sub(*name)


def disk_cache(*identity: Any) -> DiskCache | None:
    """`identity` must print alike only for models that compute alike. Trace the model first."""
    place = _place.get()
    if place is None or not is_keeping():
        return None
    try:
        from jaxlib import xla_client

        processor = xla_client.get_topology_for_devices(jax.devices()).fingerprint()
    except (ImportError, AttributeError):  # not a public part of JAX
        return None
    settings = sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    # An entry names jmmc's own classes, and was compiled with its options.
    makers = _modules(lambda name: name.partition(".")[0] in ("jax", "jaxlib", "jmmc"))
    return DiskCache(
        place[0], hashed(place[1], identity, _modules()), hashed(processor, settings, makers)
    )


def _modules(wanted: Callable[[str], bool] = lambda name: True) -> list[Any]:
    """Each file's size and time of change, as Python itself judges whether one is the same."""
    found = []
    for module in [module for name, module in list(sys.modules.items()) if wanted(name)]:
        with contextlib.suppress(AttributeError, KeyError, OSError, TypeError):
            path = object.__getattribute__(module, "__dict__")["__file__"]
            status = os.stat(path)
            found.append((path, status.st_size, status.st_mtime_ns))
    return sorted(found)


def hashed(*values: Any) -> str:
    return hashlib.sha256(repr(values).encode()).hexdigest()
