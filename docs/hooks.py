"""MkDocs hooks. The pages are written for a git host, and these add what a built site lacks.

The README becomes the home page, each linked file or folder outside docs/ gets a page that shows it, and each module
in the table of python.md gets its reference.
"""

import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).parents[1]
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
DOCTEST = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
PUBLIC_ROW = re.compile(r"^\| `(airfl_lightning[.\w]*)` \| (.*) \|$", re.MULTILINE)


class FenceDoctests(griffe.Extension):
    """Markdown would read a docstring's ``>>>`` as three quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = DOCTEST.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def public_names() -> dict[str, list[str]]:
    rows = PUBLIC_ROW.findall((ROOT / "docs/python.md").read_text(encoding="utf-8"))
    return {module: re.findall(r"`(\w+)`", names) for module, names in rows}


def place_in_site(path: str) -> str:
    """From a path in the repository to that of its page or figure."""
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"source/{path}.md"


def source_page(path: str) -> str:
    """A file's text, or that of each file in a folder."""
    source = ROOT / path
    if not source.exists():
        raise PluginError(f"The manual links to {path}, which does not exist.")
    parts = [f"# `{path}`"]
    for file in sorted(source.iterdir()) if source.is_dir() else [source]:
        if file.is_file() and not file.name.startswith("."):
            heading = "" if file == source else f"## `{file.name}`\n\n"
            parts.append(f"{heading}````{file.suffix[1:]}\n{file.read_text(encoding='utf-8')}````")
    return "\n\n".join(parts)


def relink(text: str, path: str, linked: set[str]) -> str:
    """Point the links of the page at ``path`` into the site, and add their targets to ``linked``."""

    def in_site(link: re.Match) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[0]))
        linked.add(target)
        return posixpath.relpath(place_in_site(target), posixpath.dirname(place_in_site(path)) or ".")

    return LINK.sub(in_site, text)


def linked_row(row: re.Match) -> str:
    module = row[1]
    names = re.sub(r"`(\w+)`", rf"[`\1`](api/{module}.md#{module}.\1)", row[2])
    return f"| [`{module}`](api/{module}.md) | {names} |"


def on_config(config: MkDocsConfig) -> None:
    config.nav[-1]["API"] += [
        {module.removeprefix("airfl_lightning."): f"api/{module}.md"} for module in public_names()
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    linked: set[str] = set()
    for page in files.documentation_pages():
        text = relink(page.content_string, f"docs/{page.src_uri}", linked)
        page.content_string = PUBLIC_ROW.sub(linked_row, text)

    pages = {"index.md": relink((ROOT / "README.md").read_text(encoding="utf-8"), "README.md", linked)}
    for path in sorted(linked):
        if place_in_site(path).startswith("source/"):
            pages[place_in_site(path)] = source_page(path)
    for module, names in public_names().items():
        options = f"    options: {{members: [{', '.join(names)}]}}"
        pages[f"api/{module}.md"] = f"# {module}\n\n::: {module}\n{options}\n"
    pages["pygments.css"] = HtmlFormatter().get_style_defs(".highlight")
    for place, text in pages.items():
        files.append(File.generated(config, place, content=text))
