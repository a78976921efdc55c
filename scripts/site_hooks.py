"""What `make docs` adds to the pages: the README as the home page, and lists in docstrings."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

README = Path(__file__).parents[1] / "README.md"


def on_files(files, config):
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


class ArgumentsAsLists(griffe.Extension):
    """A docstring's lines of the form "name: meaning" become a list."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            arguments = re.compile(r"^([a-z_0-9]+(?:, [a-z_0-9]+)*): ", re.MULTILINE)
            obj.docstring.value = arguments.sub(r"\n- `\1`: ", obj.docstring.value)
