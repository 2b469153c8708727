"""Bands of age, from their labels."""

import re

import numpy as np

from ..core.labels import fold


def band(label: str) -> tuple[float, float] | None:
    """The ages [low, high) of "5-14", "[5,15)", "65+", "<1" or "7"."""
    text = re.sub(r"^ages? ?|\s*(years?|yrs?|y)$", "", fold(label).replace("_", " "))
    if found := re.fullmatch(r"\[(\d+), ?(\d+|inf)\)", text):
        return float(found[1]), float(found[2])
    if found := re.fullmatch(r"(\d+)(?: ?(?:-|–|to| ) ?(\d+))?", text):
        return float(found[1]), float(found[2] or found[1]) + 1
    if found := re.fullmatch(r"(\d+) ?(?:\+|plus|and over)", text):
        return float(found[1]), np.inf
    found = re.fullmatch(r"(?:<|under) ?(\d+)", text)
    return (0.0, float(found[1])) if found else None


def are_bands(labels: tuple[str, ...]) -> bool:
    """Whether some labels are bands of age, and not mere numbers."""
    return all(map(band, labels)) and not all(label.isdigit() for label in labels)
