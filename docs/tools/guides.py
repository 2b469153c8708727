"""Run a page of the manual as a reader would. `make guides` writes the outputs and pictures anew.

A block with a `title` is a file, and adds to it if it is there. In a `console` block, each line that
starts with `$` is run. A `python` block is run, and a `text` block right after it is what it prints.
Every page starts in an empty folder that holds the README's model file.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from diffmix.cli.main import main

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs/guides").glob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```$', re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^[$] .*", re.MULTILINE)


def _command(line: str) -> str:
    """What a command prints; after `| head -N`, its first lines. Progress is left out."""
    command, _, most = line.removeprefix("$ diffmix ").partition(" | head -")
    out, err, status = io.StringIO(), io.StringIO(), None
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main(shlex.split(command))
        except SystemExit as stop:
            status = stop.code
    notes = err.getvalue() if status or command.startswith("data") else ""
    lines = (out.getvalue() + notes).splitlines()[: int(most) if most else None]
    return "".join(f"{x.rstrip()}\n" for x in [line, *lines])


def _add_to(name: str, text: str) -> None:
    with Path(name).open("a", encoding="utf-8") as file:
        file.write(text)


def run(page: Path) -> str:
    """The page with the outputs that it has now. It works in the current folder."""
    printed, names = io.StringIO(), {"__name__": "page"}

    def with_output(block: re.Match[str]) -> str:
        language, file, text = block.groups()
        if file:
            _add_to(file, text)
        elif language == "console":
            return f"```console\n{''.join(map(_command, COMMAND.findall(text)))}```"
        elif language == "python":
            printed.truncate(printed.seek(0))
            with contextlib.redirect_stdout(printed):
                exec(text, names)
        elif language == "text":
            return "```text\n" + re.sub(r"(?m) +$", "", printed.getvalue()) + "```"
        return block[0]

    if page != PAGES[0]:
        for _, file, text in BLOCK.findall(PAGES[0].read_text(encoding="utf-8")):
            if file:
                _add_to(file, text)
    return BLOCK.sub(with_output, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(run(page), encoding="utf-8")
            for picture in Path().glob("*.png"):
                shutil.copy(picture, ROOT / "docs/pictures")
