"""A problem's files, loaded and linted by the `petab` library. Nothing is fetched."""

import io
import logging
import logging.handlers
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import petab.v1 as v1
import yaml
from petab.v1.models.sbml_model import SbmlModel

from jmmc._errors import InputError
from jmmc._petab import sbml
from jmmc._petab.document import document_of, in_file, text_of
from jmmc._petab.mathml import formula, refuse

_KINDS = "measurement", "observable", "condition", "experiment", "mapping", "parameter"
Files = dict[str, list[Path]]  # by kind


class _Model(SbmlModel):
    def get_free_parameter_ids_with_values(self) -> Iterator[tuple[str, float]]:
        """The library's own passes the text of an initial assignment to `eval`."""
        model = self.sbml_model
        for each in (p for p in model.getListOfParameters() if not model.getRule(p.getId())):
            assignment = model.getInitialAssignmentBySymbol(each.getId())
            if assignment is None or not assignment.isSetMath():
                yield each.getId(), each.getValue()
            elif (value := formula(model, assignment)).is_number:
                yield each.getId(), float(value)


def loaded(path: Path) -> tuple[int, Any, sbml.Network]:
    """The format's version, the library's problem, and its model."""
    version, model_path, files = _contents(path)
    with in_file(model_path):
        document = document_of(text_of(model_path))
        model = _Model(document.getModel(), None, document, model_id="model")
        network = sbml.network_of(model.sbml_model)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem, findings = (_format_1 if version == 1 else _format_2)(model, files)
    except Exception as error:  # the library raises many kinds at a malformed table
        problem, findings = None, [_said(error)]
    for finding in findings:
        raise InputError(_located(finding, version, files, problem, path))
    return version, problem, network


def _contents(path: Path) -> tuple[int, Path, Files]:
    text = text_of(path)
    try:
        config = yaml.safe_load(text)
        if not isinstance(config, dict) or "format_version" not in config:
            raise ValueError("it has no format_version")
        v1.yaml.validate_yaml_syntax(config)
        version = int(str(config["format_version"]).split(".")[0])
    except Exception as error:
        raise InputError(f"{path} is no PEtab problem: {_said(error)}. Correct it.") from None
    with in_file(path):
        for name in config.get("extensions") or ():
            refuse(f"the PEtab extension {name!r}")
        if version == 1:
            models = [name for each in config["problems"] for name in each["sbml_files"]]
            given = config["parameter_file"]
            config = config["problems"][0] | {
                "parameter_files": [given] if isinstance(given, str) else given
            }
        else:
            for each in (m for m in config["model_files"].values() if m["language"] != "sbml"):
                refuse(f"models in {each['language']}")
            models = [each["location"] for each in config["model_files"].values()]
        if len(models) != 1:
            refuse(f"problems with {len(models)} models")
        files = {k: [path.parent / name for name in config.get(f"{k}_files") or ()] for k in _KINDS}
        for each in (
            path.parent / models[0],
            *(each for paths in files.values() for each in paths),
        ):
            text_of(each)
    return version, path.parent / models[0], files


def _format_1(model: Any, files: Files) -> tuple[Any, list[str]]:
    tables = {
        f"{kind}_df": v1.concat_tables(list(map(str, paths)), getattr(v1, f"get_{kind}_df"))
        for kind, paths in files.items()
        if paths
    }
    problem, logger = v1.Problem(model=model, **tables), logging.getLogger("petab")
    heard, level, propagates = (
        logging.handlers.BufferingHandler(10**6),
        logger.level,
        logger.propagate,
    )
    logger.addHandler(heard)
    logger.setLevel(logging.ERROR)
    logger.propagate = False
    try:
        is_broken = v1.lint_problem(problem)
    finally:
        logger.removeHandler(heard)
        logger.setLevel(level)
        logger.propagate = propagates
    return problem, [*(each.getMessage() for each in heard.buffer), "it is not valid"] * is_broken


def _format_2(model: Any, files: Files) -> tuple[Any, list[str]]:
    from petab import v2

    tables = {
        f"{kind}_tables": list(map(getattr(v2, f"{kind.title()}Table").from_tsv, paths))
        for kind, paths in files.items()
    }
    problem = v2.Problem(models=[model], **tables)
    severe = v2.lint.ValidationIssueSeverity.ERROR
    return problem, [each.message for each in problem.validate() if each.level >= severe]


def _said(error: Exception) -> str:
    errors: Any = getattr(error, "errors", None)
    if callable(errors):  # pydantic's
        return "; ".join(
            f"{'.'.join(map(str, e['loc']))}: {e['msg']}".lstrip(": ") for e in errors()
        )
    return " ".join(str(getattr(error, "message", error)).split())


def _located(finding: str, version: int, files: Files, problem: Any, path: Path) -> str:
    """The linter names no row. That is the first which fails alone, or has an id that it names."""
    rows = [
        (f"{each}, line {number}", kind, lines[0], line)
        for kind, paths in files.items()
        for each in paths
        for lines in [text_of(each).splitlines()]
        for number, line in enumerate(lines[1:], 2)
        if line.strip()
    ]
    for place, kind, header, line in rows:
        try:
            row = pd.read_csv(io.StringIO(f"{header}\n{line}"), sep="\t", index_col=False)
            _row_check(version, kind, problem)(row)
        except Exception as error:
            return f"{place}: the PEtab linter finds: {_said(error).rstrip('.')}. Correct it."
    quoted = set(re.findall(r"""['"`\[{]([A-Za-z_]\w*)(?=['"`\]},])""", finding))
    named = quoted or {word for word in re.findall(r"\w+", finding) if re.search(r"[_\d]", word)}
    places = [place for place, _, _, line in rows if named & set(re.findall(r"\w+", line))]
    said = " ".join(finding.split()).rstrip(".")
    return f"{[*places, path][0]}: the PEtab linter finds: {said}. Correct it."


def _row_check(version: int, kind: str, problem: Any) -> Callable[[pd.DataFrame], Any]:
    if version == 2:
        from petab import v2

        return getattr(v2, f"{kind.title()}Table").from_df
    context = [problem.observable_df] if problem and kind == "measurement" else []
    check, read = getattr(v1, f"check_{kind}_df"), getattr(v1, f"get_{kind}_df")
    return lambda row: check(read(row), *context)
