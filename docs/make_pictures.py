"""Run the manual's code, and put its output and pictures into the pages: ``make pictures``.

A ``text`` block that directly follows a ``python`` block is replaced by what that block prints.
The figures that a block draws are saved as the pictures that the page links before its next block.
Name pages as arguments to run only those.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
CODE = re.compile(r"(^```python\n.*?^```\n)", re.MULTILINE | re.DOTALL)
OUTPUT = re.compile(r"\n```text\n.*?^```\n", re.MULTILINE | re.DOTALL)
PICTURE = re.compile(r"!\[[^]]*\]\((.+?\.png)\)")


def run_block(block: str, scope: dict) -> str:
    """Run a fenced block, and return what it printed."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(block.removeprefix("```python").removesuffix("```\n"), scope)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def save_figures(prose: str, folder: Path) -> None:
    """Save the open figures as the first pictures that the prose links."""
    for number, link in zip(plt.get_fignums(), PICTURE.findall(prose), strict=False):
        plt.figure(number).savefig(folder / link, dpi=90)
    plt.close("all")


def refresh(page: Path) -> None:
    opening, *pieces = CODE.split(page.read_text(encoding="utf-8"))
    blocks = list(zip(pieces[::2], pieces[1::2], strict=True))
    if not any(OUTPUT.match(prose) or PICTURE.match(prose.lstrip()) for _, prose in blocks):
        return
    print(page.relative_to(ROOT))
    text, scope = opening, {"__name__": "manual"}
    for block, prose in blocks:
        printed = run_block(block, scope)
        save_figures(prose, page.parent)
        if old := OUTPUT.match(prose):
            prose = f"\n```text\n{printed}```\n{prose[old.end() :]}"
        text += block + prose
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    named = [Path(name).resolve() for name in sys.argv[1:]]
    # Some pages save banks and fits, which must not land in the checkout.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for page in named or [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
            refresh(page)
