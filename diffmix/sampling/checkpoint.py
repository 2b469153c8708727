"""The finished pieces of a fit, kept on disk so that an interrupted one goes on where it was."""

import copy
import threading
import time
import zipfile
from collections.abc import Callable

import numpy as np

from ..core.errors import DiffmixError
from ..core.output import PathLike, as_path, writing
from ..core.types import Document

Arrays = dict[str, np.ndarray]
_SECONDS_BETWEEN_SAVES = 10


class Checkpoint:
    """A fit is deterministic, so resuming is running it again with the finished pieces at hand."""

    def __init__(self, path: PathLike | None = None, fingerprint: str = "") -> None:
        self._path = None if path is None else as_path(path)
        self._pieces: dict[str, Arrays] = {"fit": {"fingerprint": np.array(fingerprint)}}
        self._lock, self._prefix = threading.Lock(), ""
        self._saved = [time.monotonic()]  # a list, so that the views of `under` share it
        if self._path is None or not self._path.exists():
            return
        try:
            with np.load(self._path, allow_pickle=False) as stored:
                pieces: dict[str, Arrays] = {}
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

    def under(self, name: str) -> "Checkpoint":
        """A view of the same file, whose pieces have names of their own."""
        view = copy.copy(self)
        vars(view)["_prefix"] = f"{self._prefix}{name}/"
        return view

    def recall(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        """The piece of that name, worked out unless the file has it."""
        if self._path is None:
            return compute()
        name = self._prefix + name
        if name not in self._pieces:
            piece = compute()
            with self._lock:
                self._pieces[name] = piece
            if time.monotonic() - self._saved[0] > _SECONDS_BETWEEN_SAVES:
                self.save()
        return self._pieces[name]

    def save(self) -> None:
        if self._path is None or len(self._pieces) == 1:
            return
        with self._lock, writing(self._path, overwrite=True) as scratch, scratch.open("wb") as file:
            flat: Document = {
                f"{n}|{k}": v for n, piece in self._pieces.items() for k, v in piece.items()
            }
            np.savez(file, **flat)
            self._saved[0] = time.monotonic()
