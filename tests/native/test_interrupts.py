import signal
import threading
import time
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from oracles.toy_term import average_density

from pymc_is.core.op import ValueGradOp
from pymc_is.native.graphs.evaluation import Graph
from pymc_is.native.kernels.jit import kernel
from pymc_is.native.kernels.linking import Vector, entry


class Halves(NamedTuple):
    lower: Vector
    upper: Vector


@entry
def halves(x: Vector) -> tuple[float, Halves]:
    return x[0], Halves(x[:1], x[1:])


def wait_for(flags, spare):
    """Spin until the first flag is set, and then set the second."""
    while not flags[0]:
        # A write that may alias the flag keeps it from being read only once.
        spare[np.random.randint(spare.size)] += 1  # noqa: NPY002
    flags[1] = 1


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell starts its background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def press_ctrl_c(after):
    threading.Timer(after, signal.pthread_kill, (threading.get_ident(), signal.SIGINT)).start()


def test_an_interrupt_does_not_wait_for_the_kernel():
    spin = kernel(wait_for)
    flags, spare = np.ones((2, 2), np.int64)
    spin(flags, spare)
    time.sleep(0.1)
    flags[:] = 0
    rescue = threading.Timer(20, flags.fill, (1,))
    rescue.start()
    with pytest.raises(KeyboardInterrupt):
        press_ctrl_c(0.05)
        spin(flags, spare)
    assert not flags[1]
    flags[0] = 1
    rescue.cancel()


@pytest.mark.parametrize("backend", ["tape", "FAST_COMPILE", "NUMBA", "direct"])
def test_an_interrupt_is_a_keyboard_interrupt(backend):
    theta, at, y = pt.dmatrix(), np.ones((50, 2)), np.zeros(50)
    total = ValueGradOp(average_density, 1, 1)(theta, y, np.int64(1), np.int64(20_000))
    if backend == "direct":
        function = lambda x: average_density(x, y, 1, 20_000, True)[0]  # noqa: E731
    elif backend == "tape":
        function = Graph([theta], [total])
    else:
        function = pytensor.function([theta], total, mode=backend)
    before = function(at)
    with pytest.raises(KeyboardInterrupt):
        press_ctrl_c(0.1)
        for _ in range(10_000):
            function(at)
    np.testing.assert_array_equal(function(at), before)


def test_a_signal_at_any_moment_of_a_call_raises_its_own_exception():
    """Many of these arrive while numba packs a record for Python."""

    def ring(*_):
        raise TimeoutError

    x, before = np.ones(3), signal.signal(signal.SIGALRM, ring)
    halves(x)
    try:
        for k in range(300):
            with pytest.raises(TimeoutError):
                # It rings again, since Python drops what is raised in a collector's callback.
                signal.setitimer(signal.ITIMER_REAL, 1e-3 + 1e-7 * k, 0.5)
                for _ in range(1_000_000):
                    halves(x)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert halves(x)[1].upper.tolist() == [1, 1]
