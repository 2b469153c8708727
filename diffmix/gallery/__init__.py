"""Commented model files. The first line of each says what it is."""

from importlib import resources

from ..core.errors import one_of


def texts() -> dict[str, str]:
    """Each file's text, by its name."""
    files = sorted(resources.files(__package__).iterdir(), key=lambda file: file.name)
    return {
        file.name.removesuffix(".toml"): file.read_text(encoding="utf-8")
        for file in files
        if file.name.endswith(".toml")
    }


def text_of(name: str) -> str:
    known = texts()
    return known[one_of("an example", name, known)]
