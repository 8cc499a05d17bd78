"""Large work arrays are reused, but never while anything still refers to them."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pymc_is.native.kernels import pool
from pymc_is.native.kernels.linking import entry
from pymc_is.native.kernels.pool import LARGE, empty_pool, large_block
from pymc_is.native.kernels.rows import empty_rows, zero_rows


@pytest.fixture(autouse=True)
def _emptied():
    large_block(LARGE)
    empty_pool()
    yield
    empty_pool()


@entry
def overwritten(mark: float, rounds: int) -> int:
    """Count the numbers that change while this thread holds them."""
    faults = 0
    for k in range(rounds):
        rows = empty_rows(1, LARGE + 8 * (k % 5))
        for j in range(LARGE):
            rows[0, j] = mark
        # A call that the compiler cannot see into makes it read the numbers again.
        empty_rows(1, LARGE)[0, 0] = -1.0
        for j in range(LARGE):
            faults += rows[0, j] != mark
    return faults


def test_a_block_is_reused_once_its_last_view_has_gone():
    rows = empty_rows(2, LARGE)
    rows[:] = 7.0
    view, address = rows[1, -3:], rows.ctypes.data
    del rows
    other = zero_rows(2, LARGE)
    assert view.tolist() == [7, 7, 7] and other.ctypes.data != address
    del view
    again = empty_rows(2, LARGE - 8)
    assert again.ctypes.data == address and (again == 7).all()
    del again
    assert not zero_rows(2, LARGE).any()


def test_threads_never_share_a_block():
    with ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(overwritten, [1.0, 2.0, 3.0, 4.0], [3_000] * 4)) == 0


def test_the_pool_is_bounded_and_what_it_drops_stays_valid():
    kept = large_block(LARGE)
    kept[:] = 3.0
    tracemalloc.start()
    try:
        # The large blocks are never touched, so they take no real memory.
        for count, size in (100, LARGE), (6, pool._NUMBERS // 4), (1, pool._NUMBERS + 1):
            blocks = [large_block(size) for _ in range(count)]
            assert len({block.ctypes.data for block in blocks}) == count
            del blocks
            held = tracemalloc.get_traced_memory()[0]
            assert 0 < held < 8.1 * min(pool._BLOCKS * size, pool._NUMBERS)
        empty_pool()
        assert tracemalloc.get_traced_memory()[0] < LARGE
    finally:
        tracemalloc.stop()
    assert np.all(kept == 3)
