"""Kill a fit at random moments, and see that it resumes to the draws of an unbroken run.

    python scripts/studies/kills.py [KILLS]

Each child is killed a random time after it first writes, and the next one takes over. A run that
gets to its end is compared with the unbroken one, and a new run begins.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CHILD = """
import sys, numpy as np, jmmc
from numpyro import distributions as dist
model = jmmc.Model(lambda t, y, p: -p["k"] * y, 1.0, lambda t, y, p: {"y": dist.Normal(y, 0.01)},
                   {"k": dist.LogNormal(0, 2)})
data = {"t": [1, 2, 3], "y": [0.6, 0.37, 0.22]}
result = jmmc.fit(model, data, draws=1000, checkpoint=sys.argv[1], progress=False)
np.save(sys.argv[1] + ".npy", result.draws["k"])
"""


def start(path):
    return subprocess.Popen([sys.executable, "-c", CHILD, path])


def written(path):
    return (path / "state.npz").stat().st_mtime_ns if (path / "state.npz").exists() else None


def main(kills):
    rng, done, runs = np.random.default_rng(0), 0, 0
    with tempfile.TemporaryDirectory() as folder:
        assert start(f"{folder}/unbroken").wait() == 0
        while done < kills:
            runs += 1
            path = Path(folder) / str(runs)
            while True:
                before, child = written(path), start(path)
                while done < kills and child.poll() is None and written(path) == before:
                    time.sleep(0.005)
                try:
                    assert child.wait(rng.uniform(0, 0.4) if done < kills else None) == 0
                    break
                except subprocess.TimeoutExpired:
                    child.kill()
                    child.wait()
                    done += 1
            assert np.array_equal(np.load(f"{path}.npy"), np.load(f"{folder}/unbroken.npy"))
    print(f"{done} kills in {runs} run(s), each of which ended with identical draws")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20)
