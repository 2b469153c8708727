"""Compiled programs, kept in the user's own folder so that a second run need not make them again.

Each entry is one file, written whole or not at all, with a checksum. One that is damaged is deleted
and made anew. Past a size, those that were used least recently go. Any trouble with the folder
costs time, and never a result.
"""

import contextlib
import functools
import hashlib
import os
import uuid
from pathlib import Path

MOST_BYTES = 500_000_000
_SUFFIX, _CHECKSUM = ".program", hashlib.sha256().digest_size


def folder() -> Path | None:
    """That of DIFFMIX_CACHE, or the usual one. None if it is "off", or cannot be trusted."""
    return _usable(os.environ.get("DIFFMIX_CACHE", ""), os.environ.get("XDG_CACHE_HOME", ""))


@functools.lru_cache(maxsize=8)
def _usable(chosen: str, caches: str) -> Path | None:
    if chosen == "off":
        return None
    try:
        usual = Path(caches or os.environ.get("LOCALAPPDATA") or "~/.cache") / "diffmix"
        own = Path(chosen or usual).expanduser().absolute() / "programs"
        own.mkdir(parents=True, exist_ok=True, mode=0o700)
        facts = own.stat()
    except (OSError, RuntimeError):  # No home, or one that is read-only.
        return None
    # Loading a program runs it, so nobody else may be able to put one there.
    if hasattr(os, "getuid") and (facts.st_uid != os.getuid() or facts.st_mode & 0o022):
        return None
    return own


def read(key: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    file = place / f"{key}{_SUFFIX}"
    try:
        stored = file.read_bytes()
    except OSError:
        return None
    content = stored[_CHECKSUM:]
    if _checksum(key, content) != stored[:_CHECKSUM]:
        forget(key)
        return None
    with contextlib.suppress(OSError):
        os.utime(file)
    return content


def write(key: str, content: bytes) -> None:
    if (place := folder()) is None:
        return
    scratch = place / f"{uuid.uuid4().hex}{_SUFFIX}"  # If a kill leaves it behind, it ages out.
    with contextlib.suppress(OSError):
        place.mkdir(parents=True, exist_ok=True, mode=0o700)
        scratch.write_bytes(_checksum(key, content) + content)
        os.replace(scratch, place / f"{key}{_SUFFIX}")
        _prune(place)


def forget(key: str) -> None:
    if (place := folder()) is not None:
        with contextlib.suppress(OSError):
            (place / f"{key}{_SUFFIX}").unlink()


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _prune(place: Path) -> None:
    entries = {x.path: x.stat() for x in os.scandir(place) if x.name.endswith(_SUFFIX)}
    excess = sum(facts.st_size for facts in entries.values()) - MOST_BYTES
    for path in sorted(entries, key=lambda path: entries[path].st_mtime_ns):
        if excess <= 0:
            break
        Path(path).unlink(missing_ok=True)
        excess -= entries[path].st_size
