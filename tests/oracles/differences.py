"""A gradient against differences of the value."""

import numpy as np
import pytest


def assert_gradient(objective, x):
    """Check a function that returns a value and its gradient, by differences of fourth order."""
    gradient = objective(x)[1]
    for k, step in enumerate(1e-3 * np.diag(np.minimum(abs(x) + (x == 0), 0.5))):
        up, down, far_up, far_down = (objective(x + i * step)[0] for i in (1, -1, 2, -2))
        slope = (8 * (up - down) - far_up + far_down) / 12
        assert slope == pytest.approx(gradient[k] * step[k], rel=1e-4, abs=1e-6), k
