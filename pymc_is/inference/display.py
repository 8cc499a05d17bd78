"""A result as a list of sentences and tables, shown as text or in a notebook."""

from abc import ABC, abstractmethod
from html import escape

import pandas as pd

_MOST_ROWS, _NUMBER = 60, "{:.4g}".format


class Displayed(ABC):
    """A result whose text and HTML are made of the same blocks."""

    @abstractmethod
    def _blocks(self) -> list[str | pd.DataFrame]:
        """Return its lines and tables, in order. An empty line parts them in the text."""

    def __repr__(self) -> str:
        return "\n".join(
            x if isinstance(x, str) else x.to_string(float_format=_NUMBER, max_rows=_MOST_ROWS)
            for x in self._blocks()
        )

    def _repr_html_(self) -> str:
        # MathJax would otherwise typeset whatever stands between two dollar signs in names.
        parts = map(_as_html, self._blocks())
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _as_html(block: str | pd.DataFrame) -> str:
    if isinstance(block, str):
        return block and f"<p>{escape(block)}</p>"
    return block.to_html(float_format=_NUMBER, max_rows=_MOST_ROWS, border=0, escape=True)
