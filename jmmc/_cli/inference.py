"""`jmmc fit`, `jmmc match` and `jmmc demo`."""

import contextlib
import dataclasses
import importlib
import runpy
import sys
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jmmc
from jmmc._cli.output import csv_bytes
from jmmc._cli.painter import Painter
from jmmc._errors import InputError
from jmmc._files import write_atomically


def fit(model: Path, data: Path, out: Path, **options: Any) -> int:
    return _run(out, lambda: (_load_model(model), data, {}), "fit", options)


def match(model: Path, data: Path, out: Path, **options: Any) -> int:
    return _run(out, lambda: (_load_model(model), data, {}), "match", options)


def demo(out: Path, chaotic: bool = False, **options: Any) -> int:
    def prepare() -> tuple[Any, Any, dict[str, bytes]]:
        import numpy as np

        from jmmc.paper import TRUTH, lorenz_model

        model, times = (
            lorenz_model(),
            0.1 * np.arange(1, 251) if chaotic else 0.05 * np.arange(1, 41),
        )
        data = model.simulate(TRUTH, times.round(10), seed=options["seed"])
        print("Lorenz-63, simulated with a = 10, b = 2.667, c = 28 and noise of sd 1.\n")
        return model, data, {"data.csv": csv_bytes(data, index=False)}

    return _run(out, prepare, "fit", options | ({"likelihood": "filter"} if chaotic else {}))


def _run(out: Path, prepare: Callable[[], Any], method: str, options: dict[str, Any]) -> int:
    with Painter() as painter:
        model, data, files = prepare()
        infer = getattr(jmmc, method)
        # These are needed only at the end, and the interpreter is free while XLA compiles.
        later = threading.Thread(target=_import_ahead)
        later.start()
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The result is not to be trusted")
                result = infer(model, data, **options)
        finally:
            later.join()
        import jax

        if jax.process_index() == 0:
            print(result, flush=True)
        files |= _files(result, painter)
    if jax.process_index() == 0:
        write_atomically({out / name: content for name, content in files.items()})
        print(f"Wrote {', '.join(files)} to {out}", file=sys.stderr)
    return 0 if result.ok else 3


def _import_ahead() -> None:
    for name in ("arviz_stats.base", "xarray", "h5netcdf"):
        importlib.import_module(name)


def _files(result: Any, painter: Painter) -> dict[str, bytes]:
    from jmmc._results import storage

    record = result._record
    draws_only = dataclasses.replace(record, stats={}, extras=dict(record.extras))
    names = ["corner", "marginals" if result.info["method"] == "match" else "traces"]
    with ThreadPoolExecutor(1) as pool:
        figures = pool.submit(painter.paint, draws_only, names)
        files = {"posterior.nc": storage.to_bytes(result._whole())}
        files["summary.csv"] = csv_bytes(result.summary(), index=True)
        files |= figures.result()
    return files | painter.paint(dataclasses.replace(record, draws={}, stats={}), ["predictive"])


def _load_model(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"There is no model file {path}. Give a Python file that defines `model`.")
    sys.path.insert(0, str(path.absolute().parent))  # as `python MODEL.py` would
    try:
        with contextlib.redirect_stdout(sys.stderr):
            names = runpy.run_path(str(path), run_name="jmmc_model")
    except (Exception, SystemExit) as error:
        from jmmc._model.user import where

        said = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}."
        place = "" if isinstance(error, SyntaxError) else where(error)
        raise InputError(f"The model file {path}{place} failed with {said} Correct it.") from error
    if not isinstance(names.get("model"), jmmc.Model):
        found = f"a {type(names['model']).__name__} as" if "model" in names else "no"
        raise InputError(f"{path} defines {found} `model`. Add model = jmmc.Model(...) to it.")
    return names["model"]
