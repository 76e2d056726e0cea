"""A call above a size limit is rejected before it allocates. A call at the limit succeeds."""

import tracemalloc

import numpy as np
import pytest

import icudo_rs as ic

X = np.arange(1000.0)
GINI = ic.kernels.gini()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ic.Kernel(lambda *rows: 0, 33), "order"),
        (lambda: ic.Kernel(lambda *rows: 0, (20, 20)), "order"),
        (lambda: ic.kernels.product(10**9), "order"),
        (lambda: ic.draw(X, order=33, m=10), "order"),
        (lambda: ic.incomplete(GINI, X, m=2**50 + 1), "m must"),
        (lambda: ic.ustat(GINI, X, max_evaluations=2**64), "max_evaluations"),
        (lambda: ic.draw(X, order=2, m=2**40), r"\bm\b"),
        (lambda: ic.draw(X, order=2, m=2**30, design="random"), r"\bm\b"),
        (lambda: ic.orthogonal_array(1000, 4, 4), "entries"),
        (lambda: ic.orthogonal_array(2, 3, 2, index=2**40), "entries|index"),
        (lambda: ic.orthogonal_array(2, 10**9, 1), "columns"),
        (lambda: ic.partition(X, 10**12), "groups"),
        (lambda: ic.complete(GINI, X, workers=1025), "workers"),
        (lambda: ic.complete(ic.kernels.product(12), X), "years"),
        (lambda: ic.complete(GINI, np.broadcast_to(0.0, 2**36 + 1)), "entries"),
        (lambda: ic.stats.mean_distance(np.broadcast_to(0.0, (9, 2**20 + 1))), "columns"),
        (lambda: ic.stats.vus(*[X] * 33), "groups|order"),
        (lambda: ic.stats.two_sample_test(X, X, n_resamples=10**12), "n_resamples"),
    ],
)
def test_call_above_limit_is_rejected_before_allocating(call, message):
    with pytest.raises(ValueError, match=message):
        call()
    # Trace the second call, so that lazy imports do not count.
    tracemalloc.start()
    try:
        with pytest.raises(ValueError):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_max_order_and_max_columns_are_accepted():
    ones = np.ones(40)
    assert ic.incomplete(ic.kernels.product(32), ones, m=100, design="random") == pytest.approx(1)
    wide = np.broadcast_to(np.float32([[0], [1]]), (2, 2**20))
    assert ic.complete(ic.kernels.distance(), wide) == pytest.approx(2**10)
