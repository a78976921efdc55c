"""Published PEtab problems, and the format's test suite: the log likelihood at the nominal values.

    python -m scripts.studies.petab_problems FOLDER [NAME ...] [--log FILE]

FOLDER holds problems of the PEtab benchmark collection, or cases of the suite, at any depth.
Problems that the log already has are passed over.
"""

import argparse
import time
from pathlib import Path

import jmmc
from tests.petab_cases import problems_in, reference_of


def line_of(path):
    began = time.perf_counter()
    try:
        problem = jmmc.read_petab(path)
    except jmmc.InputError as error:
        return f"refused: {str(error).rpartition('.yaml: ')[2]}"
    read = time.perf_counter()
    found = float(problem.model.log_likelihood(problem.nominal, problem.data))
    reference, tolerance = reference_of(path)
    verdict = "right" if abs(found - reference) <= tolerance else "WRONG"
    times = f"read in {read - began:.0f} s, solved in {time.perf_counter() - read:.0f} s"
    return f"{verdict}: {found:.5f}, against {reference:.5f}; {times}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--log", type=Path, default=Path("petab_problems.log"))
    options = parser.parse_args()
    options.log.touch()
    done = {line.split()[0] for line in options.log.read_text().splitlines()}
    for path in problems_in(options.folder):
        name = str(path.parent.relative_to(options.folder))
        if name not in done and any(part in name for part in options.names or [""]):
            print(line := f"{name} {line_of(path)}", flush=True)
            with options.log.open("a") as log:
                print(line, file=log)
