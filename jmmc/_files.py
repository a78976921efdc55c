"""Writes that either finish or leave the old file as it was."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jmmc._errors import InputError


@contextmanager
def reporting(path: Path) -> Iterator[None]:
    """Turn a full disk or an unwritable folder into a message."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. What was stored before is "
            "unchanged. Free some space, or choose a folder that you can write to."
        ) from error


def write_atomically(contents: dict[Path, bytes]) -> None:
    """Replace the files only once every one of them is safely on the disk."""
    drafts = {path: path.with_name(f".{uuid.uuid4().hex}.draft") for path in contents}
    try:
        for path, content in contents.items():
            with reporting(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                with open(drafts[path], "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
        for path, draft in drafts.items():
            with reporting(path):
                os.replace(draft, path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def check_writable(folder: Path) -> None:
    """Fail before the work, not after it, and create nothing."""
    with reporting(folder):
        existing = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
        probe = existing / f".{uuid.uuid4().hex}.draft"
        probe.touch()
        probe.unlink()


def cache_folder() -> Path | None:
    """Where compiled programs are kept, if anywhere."""
    if given := os.environ.get("JMMC_CACHE"):
        return None if given.lower() in ("off", "0", "no", "false") else Path(given).absolute()
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jmmc"
    except RuntimeError:  # there is no home
        return None
