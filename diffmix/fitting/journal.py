"""The finished pieces of a fit, kept on disk so that an interrupted one goes on where it was."""

import threading
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import DiffmixError
from ..core.output import PathLike, writing

Piece = dict[str, np.ndarray]
_SECONDS_BETWEEN_SAVES = 10


class Journal:
    """A fit is deterministic, so resuming is running it again with the finished pieces at hand."""

    def __init__(self, path: PathLike | None = None, fingerprint: str = "") -> None:
        self._path = None if path is None else Path(path)
        self._pieces: dict[str, Piece] = {"fit": {"fingerprint": np.array(fingerprint)}}
        self._lock, self._saved = threading.Lock(), time.monotonic()
        if self._path is None or not self._path.exists():
            return
        try:
            with np.load(self._path, allow_pickle=False) as stored:
                pieces: dict[str, Piece] = {}
                for name in stored.files:
                    piece, _, field = name.rpartition("|")
                    pieces.setdefault(piece, {})[field] = stored[name]
            same = str(pieces["fit"]["fingerprint"]) == fingerprint
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            same = False
        if not same:
            raise DiffmixError(
                f"{path} is not a checkpoint of this fit: the model, priors, data or settings "
                "differ. Delete it to start afresh, or choose another place."
            )
        self._pieces = pieces

    def recall(self, name: str, compute: Callable[[], Piece]) -> Piece:
        if self._path is None:
            return compute()
        if name not in self._pieces:
            piece = compute()
            with self._lock:
                self._pieces[name] = piece
            if time.monotonic() - self._saved > _SECONDS_BETWEEN_SAVES:
                self.save()
        return self._pieces[name]

    def save(self) -> None:
        if self._path is None or len(self._pieces) == 1:
            return
        with self._lock, writing(self._path, overwrite=True) as scratch, scratch.open("wb") as file:
            flat: dict[str, Any] = {
                f"{n}|{k}": v for n, piece in self._pieces.items() for k, v in piece.items()
            }
            np.savez(file, **flat)
            self._saved = time.monotonic()
