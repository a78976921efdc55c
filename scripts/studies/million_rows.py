"""The time and memory that reading a CSV file of a million rows takes.

python scripts/studies/million_rows.py
"""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from jmmc._data.names import Wanted
from jmmc._data.reading import read_table

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "rows.csv"
        numbers = np.random.default_rng(0).uniform(size=(1_000_000, 3))
        np.savetxt(path, numbers, "%.6f", ",", header="t,u,v", comments="")
        start = time.perf_counter()
        read_table(path, Wanted(("u", "v")), {})
        seconds, size = time.perf_counter() - start, path.stat().st_size
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{size / 1e6:.0f} MB read in {seconds:.1f} s; peak memory {peak / 1e3:.0f} MB")
