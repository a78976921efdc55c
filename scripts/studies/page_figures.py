"""Draw the figures of the README and of the pages with examples, by running those examples.

python -m scripts.studies.page_figures [FIGURE ...]
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).absolute().parents[2] / "docs"
FIGURES = {
    "fit.png": ("../README.md", lambda names: names["result"].plot_predictive()),
    "forecast.png": ("tutorial.md", lambda names: names["usual"].plot(["cells"])),
    "scenario.png": (
        "tutorial.md",
        lambda names: names["usual"].plot(
            ["amount"], beside={"half the rate from day 4": names["slower"]}
        ),
    ),
    "population.png": (
        "populations.md",
        lambda names: names["result"].plot_visual_check(by="sex", log=True),
    ),
}
FIGURES |= {
    f"gallery/{page.stem}.png": (f"gallery/{page.name}", lambda names: names["figure"])
    for page in sorted(DOCS.glob("gallery/*.md"))
}

if __name__ == "__main__":
    for name, (page, draw) in FIGURES.items():
        if sys.argv[1:] and name not in sys.argv[1:]:
            continue
        code, names = (
            re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL),
            {},
        )
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(code), names)
        draw(names).savefig(DOCS / name, dpi=90)
