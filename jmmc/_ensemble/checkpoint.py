"""Checkpoints: a folder with the run's state, and one file for each block of draws.

Blocks are written first and never change. The state, which lists them, is then replaced in one
step, so a kill at any moment leaves the previous checkpoint whole. docs/files.md has the format.
"""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jmmc._ensemble.bend import Bend, no_bend
from jmmc._ensemble.block import Tally
from jmmc._ensemble.chains import Chains
from jmmc._ensemble.mixture import Mixture
from jmmc._ensemble.run import Plan, Run
from jmmc._ensemble.stretch import Funnel
from jmmc._ensemble.target import Setting, Terms
from jmmc._errors import InputError
from jmmc._files import check_writable, reporting, write_atomically
from jmmc._jax.devices import is_writer

FORMAT_VERSION = 3
_AGREEING = 0.75  # of the chains of an older format, some of which its solver misjudged
_STATE = "state.npz"
_DRAWS = "blocks", "store"  # the fields of a run that have files of their own
_ARRAY_TUPLES: dict[str, Any] = {
    "terms": Terms,
    "history_terms": Terms,
    "mixture": Mixture,
    "funnel": Funnel,
    "bend": Bend,
}
_PLAIN_TUPLES: dict[str, Any] = {"setting": Setting, "tally": Tally}
_DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError, NotImplementedError, RuntimeError)


class Checkpoint:
    def __init__(self, path: Any, identity: dict[str, Any]) -> None:
        """`identity` names what must be the same for a run to resume: data, seed and so on."""
        if not isinstance(path, str | os.PathLike) or not str(path):
            raise InputError(f"checkpoint is {path!r}; give the path of a folder.")
        self._path, self._identity = Path(path), json.loads(json.dumps(identity))
        self._blocks: list[str] = []
        self._stored = 0
        self._run: Run | None = None
        self._version = FORMAT_VERSION

    def save(self, run: Run, plan: Plan) -> None:
        if not is_writer():
            return
        obsolete = self._blocks if run.kept < self._stored else []
        if obsolete:
            self._blocks, self._stored = [], 0
        if run.kept > self._stored:
            name = f"draws-{run.restarts}-{self._stored:09d}.npz"
            write_atomically({self._path / name: _packed({"draws": run.blocks[-1]})})
            self._blocks, self._stored = [*self._blocks, name], run.kept
        arrays, plain = _flattened(run)
        header = {"format_version": FORMAT_VERSION, "identity": self._identity}
        header |= {"plan": dataclasses.asdict(plan), "run": plain, "blocks": self._blocks}
        arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
        write_atomically({self._path / _STATE: _packed(arrays)})
        for path in [*(self._path / name for name in obsolete), *self._path.glob(".*.draft")]:
            path.unlink(missing_ok=True)  # drafts are what a kill left behind

    def open(self, plan: Plan) -> Plan:
        """Read what is stored, and return the plan to go on with. A refusal changes nothing."""
        if not (self._path / _STATE).exists():
            self._check_vacant()
            return plan
        try:
            arrays = _unpacked(self._path / _STATE)
            header = json.loads(arrays.pop("header").tobytes())
            self._check_header(header)
            self._version = header["format_version"]
            if self._version == 1:  # its coordinates were never bent
                straight = no_bend(arrays["x"].shape[1])
                arrays |= {f"bend.{part}": array for part, array in straight._asdict().items()}
            run = _rebuilt(arrays, header["run"])
            self._blocks, self._stored = [Path(name).name for name in header["blocks"]], run.kept
            run.blocks = [_unpacked(self._path / name)["draws"] for name in self._blocks]
            if sum(block.shape[1] for block in run.blocks) != run.kept:
                raise ValueError("draws are missing")
            self._run = run
            # The stored plan holds, even if a later release would choose other numbers of chains.
            return Plan(**header["plan"] | {"draws": plan.draws})
        except InputError:
            raise
        except (*_DAMAGE, zipfile.BadZipFile, zlib.error) as error:
            raise self._refusal(f"is damaged ({type(error).__name__}: {error})") from error

    def resume(self, chains: Chains) -> Run | None:
        if self._run is not None:
            self._check_model(chains, self._run)
            self._extend(self._run, chains.plan.draws)
        return self._run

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

    def _check_model(self, chains: Chains, run: Run) -> None:
        """Code cannot be compared, so see whether it still gives the stored numbers."""
        chains.micro, chains.capacity = run.micro, run.capacity
        target = chains.target
        if run.stage:
            terms = chains.evaluate(run.setting, run.x)
        else:
            terms = target.first(run.x, chains.evaluate)[1]
        tolerances = [1e-3 if target.single_precision else 1e-7] * 2
        both = np.isfinite(run.terms.at(1.0))
        if self._version < 3:  # its priors passed through float32, and its error control differed
            is_controlled = run.setting.kind not in ("exact", "fixed")
            tolerances = [max(tolerances[0], 1e-5), 0.05 if is_controlled else tolerances[1]]
        for name, now, then, tolerance in zip(
            ("priors", "likelihoods"), terms, run.terms, tolerances, strict=True
        ):
            agree = np.isclose(now[both], then[both], rtol=tolerance, atol=tolerance)
            if agree.mean() < (1 if self._version >= 3 else _AGREEING):
                raise self._refusal(
                    f"holds {name} that this model does not reproduce",
                    "Restore the model and its priors, or give another path.",
                )

    def _extend(self, run: Run, draws: int | None) -> None:
        """More draws continue a run, unless a review of the shorter one has changed its course."""
        if draws is None or not run.next_check or draws == run.next_check:
            return
        if draws < run.next_check or run.restarts:
            raise self._refusal(
                f"belongs to a run that differs in its draws: {run.next_check} then, {draws} now",
                "Repeat that run's call, or give another path.",
            )
        run.next_check, run.phase = draws, "sample"


def _packed(arrays: dict[str, Any]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def _unpacked(path: Path) -> dict[str, np.ndarray]:
    with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _flattened(run: Run) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays, plain = dict[str, Any](), dict[str, Any]()
    for name in (field.name for field in dataclasses.fields(run) if field.name not in _DRAWS):
        value = getattr(run, name)
        if name in _ARRAY_TUPLES:
            arrays |= {f"{name}.{part}": array for part, array in value._asdict().items()}
        elif isinstance(value, np.ndarray):
            arrays[name] = value
        else:
            plain[name] = value._asdict() if name in _PLAIN_TUPLES else value
    return arrays, plain


def _rebuilt(arrays: dict[str, Any], plain: dict[str, Any]) -> Run:
    for name, kind in _ARRAY_TUPLES.items():
        plain[name] = kind(*(arrays.pop(f"{name}.{part}") for part in kind._fields))
    for name, kind in _PLAIN_TUPLES.items():
        plain[name] = kind(**plain[name])
    return Run(**arrays, **plain)
