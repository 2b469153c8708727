"""MkDocs hooks: the pages that live beside their code join the site, and TeX becomes MathML."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
KINDS = {".md", ".png", ".toml", ".py", ".csv"}
# Code comes first, so that a dollar sign within it is left alone.
MATH = re.compile(r"```.*?```|`[^`\n]*`|\$\$(.+?)\$\$|\$(\S[^$\n]*?)\$", re.DOTALL)


@event_priority(50)  # before the plugin reads its options
def on_config(config: MkDocsConfig) -> None:
    """Of a class's methods, show those that the manual names. The others are no promise."""
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    named = "|".join(sorted(set(re.findall(r"`\w*\.([a-z]\w*)[(`]", manual))))
    options = config.plugins["mkdocstrings"].config.handlers["python"]["options"]
    options["filters"] = ["!.*", f"^({named})$"]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The site has the repository's own layout, so that a link works in both."""
    found = [file for file in files if file.src_dir != config.docs_dir]  # the theme's
    paths = [x for name in ("docs", "inference", "experiments") for x in (ROOT / name).rglob("*")]
    for path in [ROOT / "README.md", *paths]:
        if path.suffix in KINDS and path.parent.name != "tools":
            place = path.relative_to(ROOT).as_posix()
            found.append(File(place, str(ROOT), config.site_dir, config.use_directory_urls))
    return Files(found)


def on_page_markdown(markdown: str, **_: object) -> str:
    def rendered(match: re.Match[str]) -> str:
        if match[1]:
            return f'<div style="overflow: auto hidden; padding: .5em">{convert(match[1], display="block")}</div>'
        return convert(match[2]) if match[2] else match[0]

    return MATH.sub(rendered, markdown)
