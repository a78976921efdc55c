"""A solver that is exact at every draw can still have cut off a tail."""

from types import SimpleNamespace

import numpy as np
import pytest

from jmmc._ensemble.target import Setting, Terms
from jmmc._inference.accuracy import Reference
from jmmc._inference.audit import POSTERIOR_ERROR, audit


def exact(x):
    return Terms(-(x[:, 1:] ** 2).sum(1) / 2, -abs(x[:, 0]))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("wall", [4.0, 20.0])  # beyond it lie 12% and 0.00002% of the variance
def test_a_cut_tail_counts_by_its_share_of_the_variance(wall, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.laplace(size=600), rng.standard_normal((600, 19))])
    x = x[x[:, 0] < wall][:512]

    def unstable(setting, x):
        return exact(x)._replace(likelihood=np.where(x[:, 0] < wall, -abs(x[:, 0]), -1e9))

    ladder = SimpleNamespace(
        reference=lambda x, rtol: Reference(exact(x), np.ones((len(x), 1)), np.ones(len(x), bool))
    )
    check = audit(ladder, Setting(), x, unstable)
    assert (check.error(check.terms) > 4 * POSTERIOR_ERROR) == (wall == 4)
    assert (check.error(check.terms) < POSTERIOR_ERROR) == (wall == 20)
