"""One of the paper's experiments, on whatever device JAX has.

python scripts/paper_experiment.py [EXPERIMENT [CHAINS]]
"""

import sys

import jax

from jmmc import paper

if __name__ == "__main__":
    name = sys.argv[1] if len(sys.argv) > 1 else "fixed-gaussian"
    experiment = paper.run(name, chains=int(sys.argv[2]) if len(sys.argv) > 2 else 16)
    print(f"On {jax.devices()[0]}:", experiment.summary(), sep="\n")
    experiment.plot().savefig(f"{name}.png")
