"""Speed against fairly tuned peers. `make bench` runs it; docs/speed.md has the method."""

import os

SEED = int(os.environ.get("JMMC_BENCH_SEED", 0))  # of every sampler in a worker
