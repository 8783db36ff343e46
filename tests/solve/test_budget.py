import numpy as np

import jaxstirling as js
from jaxstirling.ensemble.benchmark import standard_draws
from jaxstirling.model.dynamics import Batch
from jaxstirling.model.scales import Scales
from jaxstirling.solve.averaging.budget import difficulty


def test_most_slow_members_are_foreseen():
    draws = standard_draws(8192)
    slow = js.sweep(js.System(), grid=False, **draws).steps.values > 100_000
    loads, coupling = np.array([draws["load1"], draws["load2"]]), draws["coupling"][None]
    batch = Batch.of(js.System()).with_parameters({"load": loads, "coupling": coupling})
    rank = np.asarray(difficulty(batch, Scales.of(batch)))
    assert slow.sum() > 20
    assert (rank[slow] > np.quantile(rank, 0.9)).mean() > 2 / 3
