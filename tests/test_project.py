"""The direction of imports, and the docs."""

import ast
import graphlib
import inspect
import os
import re
from pathlib import Path

import pytest

import jmmc
from jmmc._data.cells import Reading

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_FITS = {"populations.md", "questions.md", "tutorial.md"}
WITH_FITS |= {page.name for page in PAGES if page.parent.name == "gallery"}
BASE = {"_deadline", "_errors", "_files", "_compile", "_progress"}
MAY_IMPORT = {
    "_compile": set(),
    "_data": set(),
    "_ode": set(),
    "mmc": set(),
    "kinetic": {"mmc"},
    "_results": {"_data"},
    "_model": {"_data", "_ode"},
    "_sampling": {"mmc"},
    "_accuracy": {"_model", "_ode", "_sampling"},
    "_targets": {"_accuracy", "_data", "_sampling", "_model", "_ode"},
    "_match": {"_sampling", "_model", "_ode", "_targets", "mmc"},
    "_verdict": {"_accuracy", "_sampling", "_match", "_targets"},
    "_petab": {"_model"},
    "paper": {"_model", "_ode", "mmc"},
    "_inference": {
        "_data",
        "_sampling",
        "_match",
        "_model",
        "_ode",
        "_results",
        "_targets",
        "_verdict",
    },
    "_cli": {"_model", "_results", "kinetic", "paper"},
}


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("jmmc/*/**/*.py")
}


def imported_by(module):
    """Lazy imports, and those for types alone, count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jmmc"):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in MODULES else node.module for name in names)


def test_imports_run_one_way_and_in_no_circle():
    graph = {module: set(imported_by(module)) - {"jmmc"} for module in MODULES}
    graphlib.TopologicalSorter(graph).prepare()
    for module, used in graph.items():
        package = module.split(".")[1]
        assert {name.split(".")[1] for name in used} <= MAY_IMPORT[package] | BASE | {package}, (
            module
        )


def test_help_explains_every_argument_of_fit():
    for name in inspect.signature(jmmc.fit).parameters:
        assert re.search(rf"^\s*{name}: ", jmmc.fit.__doc__, re.MULTILINE), name
    assert not [name for name in Reading.__annotations__ if f"`{name}`" not in jmmc.fit.__doc__]


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [
        name for module in (jmmc, jmmc.mmc, jmmc.kinetic, jmmc.paper) for name in module.__all__
    ]
    names += [name for name in dir(jmmc.Result) if not name.startswith("_")]
    assert not [name for name in names if not re.search(rf"`{name}\b", text)]


def marks_of(page):
    """Only XLA can draw counts."""
    has_counts = re.search(r"dist\.(Poisson|NegativeBinomial2)\(", page.read_text(encoding="utf-8"))
    slow = [pytest.mark.slow] * (page.name in WITH_FITS)
    return slow + [pytest.mark.falls_back] * bool(has_counts)


@pytest.mark.filterwarnings("error:The result is not")
@pytest.mark.parametrize(
    "page",
    [pytest.param(page, id=page.name, marks=marks_of(page)) for page in PAGES],
)
def test_links_lead_somewhere_and_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    if 'environ["JMMC_PETAB"]' in text and not os.environ.get("JMMC_PETAB"):
        pytest.skip("set JMMC_PETAB to the PEtab problems")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
