"""The refusal of a round that would not fit in memory or on disk."""

import shutil

from pymc_is.core.checks import check_size
from pymc_is.reweighting.bank.folder import Folder

# Drawing a round holds about this many copies of its draws at once, and pooling it as many of the
# earlier ones.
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
    is_drawn: bool = False,
    has_table: bool = False,
) -> None:
    """Refuse ``count`` more draws a set, pooled with ``before``, with ``done`` solves made.

    Until a first solve shows the ``width`` of a result, it is taken to be one number. Draws
    and a table of values that exist already are among what the process holds, so they need no more.
    """
    what = f"a round of {sets * count:,} draws"
    what += f" with {width:,} value(s) each" if width else ", even with one value each,"
    width, draws = width or 1, 8.0 * sets * count * (d + 2)
    new, whole = 8.0 * sets * count * (width + 2), 8.0 * sets * (before + count) * (width + 1)
    memory = (_COPIES - is_drawn) * draws + (_COPIES - 1) * draws * before / count
    if folder is None:
        # Pooling copies the earlier values and the new ones into one table.
        memory += (0 if has_table else new) + (whole if before else 0)
        return check_size(memory, what, "ask for fewer draws, or pass path= to use the disk")
    check_size(memory, what, "ask for fewer draws")
    needed = new * (1 - done / (sets * count)) + whole + (0 if done else draws)
    path = folder.path
    free = shutil.disk_usage(next(p for p in (path, *path.parents) if p.exists())).free
    if needed > free:
        raise ValueError(
            f"{what} needs {needed / 1e9:,.3f} GB of disk while it is written, and {path} has "
            f"{free / 1e9:,.3f} GB free: ask for fewer draws, make room, or choose another path"
        )
