"""A refusal that knows which settings might get past it, and the limits on a file's size."""

from ..core.errors import DiffmixError
from ..core.types import Document

MAX_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
Settings = Document


class TableError(DiffmixError):
    """`remedies` are settings to try, the likeliest first."""

    def __init__(self, message: str, *remedies: Settings) -> None:
        super().__init__(message)
        self.remedies = remedies


def within(path: object, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise DiffmixError(f"{path} has over {limit:,} {what}, which is the limit. Split it.")
