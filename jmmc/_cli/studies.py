"""`jmmc paper` and `jmmc kinetic`."""

import inspect
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd

from jmmc._cli.output import csv_bytes, png_bytes
from jmmc._compile.devices import cores
from jmmc._files import write_atomically
from jmmc._progress import Progress


def paper(
    out: Path, names: list[str], experiment: list[str], progress: bool, **options: Any
) -> int:
    from jmmc.paper import _experiments, _figures

    chosen = list(dict.fromkeys(names + experiment)) or list(_experiments.EXPERIMENTS)
    defaults = inspect.signature(_experiments.run).parameters
    settings = {
        name: options.get(name, p.default) for name, p in defaults.items() if name != "name"
    }
    for name in chosen:
        _experiments.check(name, **{k: v for k, v in settings.items() if k != "seed"})
    with Progress(progress) as bar:
        runs = _side_by_side(lambda name: _experiments.run(name, **settings), chosen, bar)
        figures = {run.name: run.plot() for run in runs}
        figures["gradients"] = _figures.gradients(settings["horizon"])
    if "running-micro-macro" in chosen:
        masked = runs[chosen.index("running-micro-macro")]
        figures["zeta"] = _figures.zeta(masked.zeta, masked.macro)
    return _finish(out, pd.concat([run.summary() for run in runs]), figures)


def kinetic(
    out: Path, seed: int, progress: bool, particles: int = 100_000, cells: int = 320
) -> int:
    from jmmc.kinetic import _figures, _showcase

    with Progress(progress) as bar:
        studies = _side_by_side(
            lambda regime: _showcase.study(regime, particles, cells, seed), _showcase.REGIMES, bar
        )
    figures = {name: getattr(_figures, name)(studies) for name in ("densities", "entropy", "error")}
    remarks = [line for study in studies for line in study.remarks()]
    return _finish(out, pd.concat([study.summary() for study in studies]), figures, remarks)


def _side_by_side(job: Callable[[str], Any], names: Sequence[str], bar: Progress) -> list[Any]:
    """Each job keeps about one core busy."""
    pool, results = ThreadPoolExecutor(cores()), list[Any]()
    try:
        for name, running in [(name, pool.submit(job, name)) for name in names]:
            bar.say(f"running {name}", len(results) / len(names))
            results.append(running.result())
        bar.say("drawing", 1.0)
        return results
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _finish(out: Path, table: pd.DataFrame, figures: dict[str, Any], remarks: Any = ()) -> int:
    print(table.to_string(index=False, float_format="{:.4g}".format), *remarks, sep="\n")
    files = {"summary.csv": csv_bytes(table, index=False)}
    files |= {f"{name}.png": png_bytes(figure) for name, figure in figures.items()}
    write_atomically({out / name: content for name, content in files.items()})
    print(f"Wrote {', '.join(files)} to {out}", file=sys.stderr)
    return 0
