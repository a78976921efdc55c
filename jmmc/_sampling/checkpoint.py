"""Checkpoints: a folder with the run's state, and one file for each block of draws.

Blocks are written first and never change. The state, which lists them, is then replaced in one
step, so a kill at any moment leaves the previous checkpoint whole. docs/files.md has the format.
"""

import contextlib
import dataclasses
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jmmc._compile.devices import is_writer
from jmmc._errors import InputError
from jmmc._files import check_writable, reporting, write_atomically
from jmmc._sampling.chains import AnyChains
from jmmc._sampling.migration import upgraded
from jmmc._sampling.state import Ensemble, State, Tempering, first_state
from jmmc._sampling.strategy import Strategy
from jmmc._sampling.target import Setting, Terms

FORMAT_VERSION = 9
_AGREEING = 0.75  # of the chains of an older format, some of which its solver misjudged
_STATE = "state.npz"
_APART = "draws.blocks", "draws.store"  # these have files of their own
_OPTIONAL = "geometry.coordinates.", "geometry.moves."  # a newer map or move starts idle
_DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError, NotImplementedError, RuntimeError)


class Checkpoint:
    def __init__(self, path: Any, identity: dict[str, Any]) -> None:
        """`identity` names what must be the same for a run to resume: data, seed and so on."""
        if not isinstance(path, str | os.PathLike) or not str(path):
            raise InputError(f"checkpoint is {path!r}; give the path of a folder.")
        self._path, self._identity = Path(path), json.loads(json.dumps(identity))
        self._blocks: list[str] = []
        self._stored = 0
        self._state: State | None = None
        self._version = FORMAT_VERSION

    @property
    def has_state(self) -> bool:
        return self._state is not None

    def within(self, name: str) -> "Checkpoint":
        """For a part of the same run."""
        return Checkpoint(self._path / name, self._identity)

    def save(self, state: State, strategy: Strategy) -> None:
        if not is_writer():
            return
        draws = state.draws
        obsolete = self._blocks if draws.kept < self._stored else []
        if obsolete:
            self._blocks, self._stored = [], 0
        if draws.kept > self._stored:
            name = f"draws-{draws.restarts}-{self._stored:09d}.npz"
            write_atomically({self._path / name: _packed({"draws": draws.blocks[-1]})})
            self._blocks, self._stored = [*self._blocks, name], draws.kept
        plain, arrays = dict[str, Any](), dict[str, Any]()
        _mapped(state, lambda k, v: (arrays if isinstance(v, np.ndarray) else plain).update({k: v}))
        header = {"format_version": FORMAT_VERSION, "identity": self._identity}
        header |= {"plan": strategy._asdict(), "run": plain, "blocks": self._blocks}
        text = json.dumps(header, default=lambda numpy_value: numpy_value.item())
        arrays["header"] = np.frombuffer(text.encode(), np.uint8)
        write_atomically({self._path / _STATE: _packed(arrays)})
        for path in [*(self._path / name for name in obsolete), *self._path.glob(".*.draft")]:
            path.unlink(missing_ok=True)  # drafts are what a kill left behind

    def open(self, strategy: Strategy, blank: Callable[..., State] | None = None) -> Strategy:
        """Read what is stored, and return the strategy to go on with. A refusal changes nothing.

        `blank(x, terms, setting)` gives a state of the stored one's form, if that is not the usual.
        """
        if not (self._path / _STATE).exists():
            self._check_vacant()
            return strategy
        try:
            arrays = _unpacked(self._path / _STATE)
            header = json.loads(arrays.pop("header").tobytes())
            self._check_header(header)
            self._version = header["format_version"]
            stored = arrays | header["run"]
            stored = upgraded(stored, self._version, strategy.witness)
            state = _rebuilt(stored, blank or _blank, self._version < FORMAT_VERSION)
            self._blocks = [Path(name).name for name in header["blocks"]]
            blocks = tuple(_unpacked(self._path / name)["draws"] for name in self._blocks)
            self._stored = sum(block.shape[1] for block in blocks)
            if self._stored != state.draws.kept:
                raise ValueError("draws are missing")
            self._state = state._replace(draws=state.draws._replace(blocks=blocks))
            # What is stored holds, even if a later release would choose other numbers of chains.
            return strategy._replace(**header["plan"] | {"draws": strategy.draws})
        except InputError:
            raise
        except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
            raise self._refusal(f"is damaged ({type(error).__name__}: {error})") from error

    def resume(self, chains: AnyChains) -> State | None:
        """The stored state, if any, once it is seen to belong to these chains."""
        if self._state is None:
            return None
        self._check_model(chains, self._state)
        chains.counters = self._state.counters
        return self._extended(self._state, chains.strategy.draws)

    def _refusal(self, problem: str, remedy: str = "") -> InputError:
        remedy = remedy or "Give another path to start afresh, or delete it."
        return InputError(f"The checkpoint {self._path} {problem}. It was left as it is. {remedy}")

    def _check_vacant(self) -> None:
        with reporting(self._path):
            if self._path.is_file():
                raise self._refusal("is a file that jmmc did not write; a checkpoint is a folder")
            if any(self._path.glob("draws-*.npz")):
                raise self._refusal(f"is damaged (it has draws but no {_STATE})")
        check_writable(self._path)

    def _check_header(self, header: dict[str, Any]) -> None:
        if header["format_version"] > FORMAT_VERSION:
            problem = f"has format version {header['format_version']}, newer than {FORMAT_VERSION}"
            raise self._refusal(problem, "Upgrade jmmc to resume it.")
        for name, stored in header["identity"].items():
            if (now := self._identity.get(name)) != stored:
                detail = "" if name == "data" else f": {stored!r} then, {now!r} now"
                raise self._refusal(
                    f"belongs to a run that differs in its {name}{detail}",
                    "Repeat that run's call, or give another path.",
                )

    def _check_model(self, chains: AnyChains, state: State) -> None:
        """See whether the model still gives the stored numbers, as code cannot be compared."""
        (x, stored, setting, _), target = state.ensemble, chains.target
        evaluate = chains.evaluator(state.tuning)
        has_solver = state.tempering.stage or state.tempering.is_bridge
        terms = evaluate(setting, x) if has_solver else target.first(x, evaluate)[1]
        if state.tempering.is_bridge:  # there the terms may be split in another way
            terms, stored = (Terms(0 * x[:, 0], each.at(1.0)) for each in (terms, stored))
        tolerances = [1e-3 if target.single_precision else 1e-7] * 2
        both = np.isfinite(stored.at(1.0))
        if self._version < 3:  # its priors passed through float32
            tolerances[0] = max(tolerances[0], 1e-5)
        # Error control chose other steps before 6, and before 9 it rounded their lengths otherwise.
        is_rough = self._version < 9 and setting.kind not in ("exact", "fixed")
        tolerances[1] = 0.05 if is_rough and self._version < 6 else tolerances[1]
        for name, now, then, tolerance in zip(
            ("priors", "likelihoods"), terms, stored, tolerances, strict=True
        ):
            agree = np.isclose(now[both], then[both], rtol=tolerance, atol=tolerance)
            if agree.mean() < (_AGREEING if is_rough or self._version < 3 else 1):
                raise self._refusal(
                    f"holds {name} that this model does not reproduce",
                    "Restore the model and its priors, or give another path.",
                )

    def _extended(self, state: State, wanted: int | None) -> State:
        """More draws continue a run, unless a review of the shorter one has changed its course."""
        then = state.draws.next_check
        if wanted is None or then in (0, wanted):
            return state
        if wanted < then or state.draws.restarts:
            raise self._refusal(
                f"belongs to a run that differs in its draws: {then} then, {wanted} now",
                "Repeat that run's call, or give another path.",
            )
        return state._replace(phase="sample", draws=state.draws._replace(next_check=wanted))


def _packed(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpacked(path: Path) -> dict[str, np.ndarray]:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _mapped(value: Any, function: Callable[[str, Any], Any], name: str = "") -> Any:
    """`value`, with `function` of each leaf's dotted name and the leaf in the leaf's place."""

    def inner(key: str, part: Any) -> Any:
        return _mapped(part, function, f"{name}.{key}".lstrip("."))

    if name in _APART:
        return value
    if hasattr(value, "_asdict") or dataclasses.is_dataclass(value):
        parts = value._asdict() if hasattr(value, "_asdict") else vars(value)
        return type(value)(**{key: inner(key, part) for key, part in parts.items()})
    if isinstance(value, tuple):
        return tuple(inner(type(part).__name__, part) for part in value)
    return function(name, value)


def stored_identity(path: Any) -> dict[str, Any] | None:
    """Of the run in that folder, if one can be read there."""
    with contextlib.suppress(*_DAMAGE, zipfile.BadZipFile, zlib.error):
        return dict(json.loads(_unpacked(Path(path) / _STATE)["header"].tobytes())["identity"])
    return None


def _blank(x: np.ndarray, terms: Terms, setting: Setting) -> State:
    return first_state(Ensemble(x, terms, setting), Tempering(x, x), 0.0)


def _rebuilt(stored: dict[str, Any], blank_of: Callable[..., State], is_older: bool) -> State:
    """What an older format did not have keeps its first value."""

    def value_of(name: str, first: Any) -> Any:
        return stored.get(name, first) if is_older or name.startswith(_OPTIONAL) else stored[name]

    x = stored["ensemble.x"]
    return _mapped(blank_of(x, Terms(x, x), Setting()), value_of)
