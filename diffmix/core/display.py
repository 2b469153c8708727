"""Results as a notebook shows them. Users' text is escaped, and kept from being set as mathematics."""

from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 40


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def as_html(heading: str, *parts: "str | pd.DataFrame") -> str:
    """A heading, and then paragraphs and tables."""
    shown = [
        f"<p>{escape(part)}</p>"
        if isinstance(part, str)
        else part.to_html(float_format=figure, na_rep="", max_rows=MOST_ROWS, border=0)
        for part in parts
    ]
    opening = (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(heading)}</strong></p>'
    )
    return "\n".join([opening, *shown, "</div>"])
