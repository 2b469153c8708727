"""Reading --set, and printing: results to standard output, the rest to standard error."""

import json
import math
import sys
import tomllib
from typing import Protocol

from ..core.errors import DiffmixError
from ..core.types import Document


def assignments(given: list[str] | None) -> Document:
    """KEY=VALUE pairs. A value is TOML, or else plain text."""
    found = {}
    for entry in given or []:
        # A selector may hold an = of its own, as in contacts[sex=male]=2.
        bracket = entry.find("[")
        closed = entry.find("]=") if 0 <= bracket < entry.find("=") else -1
        cut = entry.find("=", closed + 1)
        if cut < 1:
            raise DiffmixError(f'--set takes a name, = and a value, not "{entry}".')
        name, text = entry[:cut].strip(), entry[cut + 1 :].strip()
        try:
            found[name] = tomllib.loads(f"x = {text}")["x"]
        except (tomllib.TOMLDecodeError, RecursionError):
            try:
                found[name] = float(text)
            except ValueError:
                found[name] = text
    return found


def say(*lines: object) -> None:
    for line in lines:
        print(line, file=sys.stderr)


def print_json(value: object) -> None:
    """Strict JSON: a number that is not finite is null."""

    def plain(node: object) -> object:
        if isinstance(node, dict):
            return {key: plain(entry) for key, entry in node.items()}
        if isinstance(node, list | tuple):
            return [plain(entry) for entry in node]
        if hasattr(node, "tolist"):
            return plain(node.tolist())
        return None if isinstance(node, float) and not math.isfinite(node) else node

    print(json.dumps(plain(value), indent=2))


class _Result(Protocol):
    def to_dict(self) -> Document: ...


def print_result(result: _Result, as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        print(result)
