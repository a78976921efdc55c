"""The time courses of the SBML Test Suite, through `read_sbml`.

    python -m scripts.studies.sbml_suite FOLDER [CASE ...] [--log FILE] [--jobs 2]

FOLDER has the cases, or `cases.tar.xz`. Cases that the log already has are passed over.
"""

import argparse
import collections
import multiprocessing
import re
import tempfile
import warnings
from pathlib import Path

from tests.sbml_cases import cases_in, outcome


def line_of(folder):
    try:
        with warnings.catch_warnings(action="ignore"):
            return f"{folder.name} {outcome(folder)}"
    except Exception as error:
        return f"{folder.name} crashed: {type(error).__name__}: {str(error)[:200]!r}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--log", type=Path, default=Path("sbml_suite.log"))
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    options.log.touch()
    done = {line.split()[0] for line in options.log.read_text().splitlines()}
    workers = multiprocessing.get_context("spawn").Pool(options.jobs, maxtasksperchild=150)
    with tempfile.TemporaryDirectory() as scratch, workers:
        found = cases_in(options.folder, Path(scratch), options.cases)
        for line in workers.imap_unordered(line_of, [x for x in found if x.name not in done]):
            print(line, flush=True)
            with options.log.open("a") as log:
                print(line, file=log)
    lines = options.log.read_text().splitlines()
    kinds = [re.match(r"\d+ (refused: [^,.]*|\w+)", line)[1] for line in lines]
    for kind, count in collections.Counter(kinds).most_common():
        print(f"{count:5} {kind}")


if __name__ == "__main__":
    main()
