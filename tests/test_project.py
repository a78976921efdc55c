"""The direction of imports, and the docs."""

import ast
import re
from pathlib import Path

import pytest

import jmmc

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BASE = {"_errors", "_files", "_jax", "_progress"}
MAY_IMPORT = {
    "_jax": set(),
    "_data": set(),
    "_ode": set(),
    "mmc": set(),
    "kinetic": {"mmc"},
    "_results": set(),
    "_model": {"_data", "_ode"},
    "_ensemble": {"mmc"},
    "_match": {"_ensemble", "_model", "_ode", "mmc"},
    "paper": {"_model", "_ode", "mmc"},
    "_inference": {"_data", "_ensemble", "_match", "_model", "_ode", "_results"},
    "_cli": {"_ensemble", "_model", "_results", "kinetic", "paper"},
}


@pytest.mark.parametrize(
    "package", [p.parent.name for p in sorted(ROOT.glob("jmmc/*/__init__.py"))]
)
def test_imports_run_one_way(package):
    for path in (ROOT / "jmmc" / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names = [prefix + alias.name for alias in node.names]
                used = {name.split(".")[1] for name in names if name.startswith("jmmc.")}
                assert used <= MAY_IMPORT[package] | BASE | {package}, path


def test_every_public_name_is_in_the_reference():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    names = [
        name for module in (jmmc, jmmc.mmc, jmmc.kinetic, jmmc.paper) for name in module.__all__
    ]
    names += [name for name in dir(jmmc.Result) if not name.startswith("_")]
    assert not [name for name in names if not re.search(rf"`{name}\b", text)]


@pytest.mark.filterwarnings("error:The result is not")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_examples_run(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
