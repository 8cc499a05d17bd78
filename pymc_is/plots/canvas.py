"""The axes and colours that the pictures share."""

from typing import Any

import numpy as np

MAIN, SECOND, MUTED, ALERT = "#1f6fb2", "#e08214", "#8c8c8c", "#c0392b"


def axes(ax: Any, panels: int = 1, size: tuple[float, float] = (7.5, 3.8)) -> Any:
    """Return the user's axes or new ones: one, or a row of ``panels``."""
    if ax is not None:
        if np.size(ax) != panels:
            raise ValueError(f"ax must hold {panels} axes, not {np.size(ax)}")
        return np.ravel(ax) if panels > 1 else ax
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError("pymc_is.plots needs Matplotlib: pip install matplotlib") from None
    created = plt.subplots(1, panels, figsize=size, layout="constrained")[1]
    for panel in np.ravel(created):
        panel.spines[["top", "right"]].set_visible(False)
    return created
