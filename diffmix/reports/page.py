"""One page from a list of sections. The template escapes all text."""

import base64
import io
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import TYPE_CHECKING

import jinja2

from ..core import display

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    points: Sequence[str] = ()
    figure: "Figure | None" = None
    table: "pd.DataFrame | None" = None
    tone: str = ""  # "good", "caution" or "bad" make it a banner


def _png(figure: "Figure") -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer := io.BytesIO(), format="png", dpi=110)
    return base64.b64encode(buffer.getvalue()).decode()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else display.figure(value)
    return str(value).removesuffix(" 00:00:00").replace("NaT", "")


def render(title: str, sections: Sequence[Section]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters.update(png=_png, cell=_cell)
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(title=title, sections=sections)
