"""The refusal of a round that would not fit in memory or on disk."""

import shutil

from pymc_is.core.checks import check_size
from pymc_is.reweighting.bank.folder import Folder

# Drawing a round holds about this many copies of its draws at once.
_COPIES = 6


def check_capacity(
    folder: Folder | None,
    *,
    sets: int,
    count: int,
    before: int,
    d: int,
    width: int | None,
    done: int = 0,
) -> None:
    """Refuse ``count`` more draws a set, pooled with ``before``, with ``done`` solves made.

    Until a first solve shows the ``width`` of a result, it is taken to be one number.
    """
    what = f"a round of {sets * count:,} draws"
    what += f" with {width:,} value(s) each" if width else ", even with one value each,"
    width, draws = width or 1, 8.0 * sets * count * (d + 2)
    new, whole = 8.0 * sets * count * (width + 2), 8.0 * sets * (before + count) * (width + 1)
    if folder is None:
        values = whole + (whole if before else 0)
        check_size(
            _COPIES * draws + values, what, "ask for fewer draws, or pass path= to use the disk"
        )
        return
    check_size(_COPIES * draws, what, "ask for fewer draws")
    needed = new * (1 - done / (sets * count)) + whole + (0 if done else draws)
    path = folder.path
    free = shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
    if needed > free:
        raise ValueError(
            f"{what} needs {needed / 1e9:,.3f} GB of disk while it is written, and {path} has "
            f"{free / 1e9:,.3f} GB free: ask for fewer draws, make room, or choose another path"
        )
