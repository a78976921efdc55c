"""`jmmc fit`, `jmmc match`, `jmmc predict` and `jmmc demo`."""

import contextlib
import dataclasses
import runpy
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jmmc
from jmmc._cli.helper import Helper
from jmmc._cli.output import csv_bytes, painted, png_bytes, stored
from jmmc._deadline import stopping_at_interrupt
from jmmc._errors import InputError
from jmmc._files import write_atomically

_UNCHANGED = "as it is"


def fit(model: Path, out: Path, data: Path | None = None, **options: Any) -> int:
    def prepare() -> tuple[Any, Any, dict[str, bytes]]:
        if data is not None:
            return _load_model(model), data, {}
        if not _is_petab(model):
            raise InputError(f"There is no DATA after {model}. Give a table, as in data.csv.")
        problem = jmmc.read_petab(model)
        priors = problem.model._own.space.priors
        if all(priors[name].support(value) for name, value in problem.nominal.items()):
            options["hints"] = [problem.nominal]  # they may be absent, or out of bounds
        # The table shows the columns that a design for `jmmc predict` needs.
        return problem.model, problem.data, {"data.csv": csv_bytes(problem.data, index=False)}

    if not options.pop("approximate", False):
        return _run(out, prepare, "fit", options)
    for name in sorted(options.keys() & {"chains", "draws", "proposal", "checkpoint", "start"}):
        raise InputError(
            f"--approximate runs no chains, so it cannot take --{name}. Leave one out."
        )
    return _run(out, prepare, "approximate", options)


def match(model: Path, data: Path, out: Path, **options: Any) -> int:
    return _run(out, lambda: (_load_model(model), data, {}), "match", options)


def predict(
    model: Path, result: str, design: Path, out: Path, progress: bool, **options: Any
) -> int:
    import pandas as pd

    from jmmc._progress import Progress

    earlier = None if result == "prior" else jmmc.load(result)
    with warnings.catch_warnings(), Progress(progress) as bar:
        warnings.simplefilter("ignore", UserWarning)  # the prediction prints them
        bar.say("predicting", 0.0)
        names = _names_in(model)
        changes = {text: _scenario(text, names) for text in options.pop("change", ())}
        found = {
            label: jmmc.predict(names["model"], earlier, design, change=change, **options)
            for label, change in ({_UNCHANGED: None} | changes).items()
        }
        bar.say("drawing and saving", 1.0)
        table = found[_UNCHANGED].summary()
        if changes:
            table = pd.concat({k: x.summary() for k, x in found.items()}, names=["scenario", None])
            table = table.reset_index("scenario")
        files = {"prediction.csv": csv_bytes(table, index=False)}
        files["prediction.png"] = png_bytes(found[_UNCHANGED].plot(beside=found))
    for label, each in found.items():
        print(f"Scenario: {label}\n{each}\n" if changes else each, flush=True)
    _write(out, files)
    return 0 if earlier is None or earlier.ok else 3


def _scenario(text: str, names: dict[str, Any]) -> Any:
    if text in names:
        return names[text]
    try:
        pairs = [part.split("=") for part in text.split(",")]
        return {name.strip(): float(value) for name, value in pairs}
    except ValueError:
        raise InputError(
            f"--change is {text!r}; give values, as in k=0.5,v=2, or the name of a dict or a "
            "function that the model file defines."
        ) from None


def _write(out: Path, files: dict[str, bytes]) -> None:
    write_atomically({out / name: content for name, content in files.items()})
    print(f"Wrote {', '.join(files)} to {out}", file=sys.stderr)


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
    drawing = "matplotlib.backends.backend_agg", "jmmc._results.figures"
    with contextlib.ExitStack() as helpers:
        painter = helpers.enter_context(Helper(*drawing))
        model, data, files = prepare()
        import jax

        from jmmc._progress import Progress

        # Later than the first, so that neither slows the imports above on two cores.
        clerk = helpers.enter_context(Helper(*drawing, "jmmc._results.storage", "h5netcdf"))
        with warnings.catch_warnings(), stopping_at_interrupt() as interrupts:
            warnings.filterwarnings("ignore", "The result is not to be trusted")
            warnings.showwarning = lambda text, *_, **__: print(f"Warning: {text}", file=sys.stderr)
            result = getattr(jmmc, method)(model, data, **options)
            was_interrupted = interrupts.has_asked
        if jax.process_index() == 0:
            print(result, flush=True)
            with Progress(options.get("progress", True)) as bar:
                bar.say("drawing and saving", 1.0)
                files |= _files(result, clerk, painter)
            _write(out, files)
    return 130 if was_interrupted else 0 if result.ok else 3


def _files(result: Any, clerk: Helper, painter: Helper) -> dict[str, bytes]:
    from jmmc._results import report

    draws_only = dataclasses.replace(result._record, stats={})
    second = "marginals" if result.info["method"] == "match" else "traces"
    with ThreadPoolExecutor(1) as painting, ThreadPoolExecutor(1) as filing:
        # These need no predictions, so they are drawn while those compile.
        early = dict.fromkeys([second, "marginals", *["pairs"] * report.has_pairs(draws_only)])
        drawn = {name: filing.submit(clerk.call, painted, draws_only, name) for name in early}
        drawn["corner"] = painting.submit(painter.call, painted, draws_only, "corner")
        record = result._whole()
        netcdf = filing.submit(clerk.call, stored, record)
        curves_only = dataclasses.replace(
            record, draws={}, stats={}, log_likelihood={}, log_prior={}
        )
        for name in (name for name in report.figures_of(record) if name not in drawn):
            drawn[name] = painting.submit(painter.call, painted, curves_only, name)
        summary, figures = result.summary(), {name: png.result() for name, png in drawn.items()}
    apart = "corner", second, "predictive", "survival"
    return {
        "report.html": report.page(record, summary, figures),
        "summary.csv": csv_bytes(summary, index=True),
        "posterior.nc": netcdf.result(),
        **{f"{name}.png": figures[name] for name in apart if name in figures},
    }


def _is_petab(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def _load_model(path: Path) -> Any:
    return _names_in(path)["model"]


def _names_in(path: Path) -> dict[str, Any]:
    """What a model file defines."""
    if _is_petab(path):
        return {"model": jmmc.read_petab(path).model}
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
    return names
