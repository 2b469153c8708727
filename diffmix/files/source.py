"""The text of a model file, and its plain data. Nothing here needs JAX."""

import tomllib
from pathlib import Path

from ..core.errors import DiffmixError
from ..core.records import require_format
from ..core.types import Document
from ..tables.sheet import decode

FORMAT = 1
_MAX_BYTES = 100_000_000


def read_toml(path: Path) -> tuple[str, Document]:
    try:
        if not path.is_file():
            raise DiffmixError("no such file. `diffmix new NAME` writes one to start from.")
        if path.stat().st_size > _MAX_BYTES:
            raise DiffmixError(f"a model file may have {_MAX_BYTES:,} bytes at most.")
        text = decode(path.read_bytes(), [])
        if text is None:
            raise DiffmixError("it is not text in a known encoding. Save it as UTF-8.")
        source = text.replace("\r\n", "\n").replace("\r", "\n")
        document = tomllib.loads(source)
    except OSError as error:
        raise DiffmixError(f"it cannot be read: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise DiffmixError(f"it is not valid TOML: {error}.") from None
    require_format("the file", document.get("format", FORMAT), FORMAT)
    return source, document
