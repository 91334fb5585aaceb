"""What MkDocs needs to make a site of pages that are written to be read as plain Markdown too.

The README becomes the home page, each public name gets a page of the reference, and mathematics
becomes MathML, which a browser sets without scripts or a network.
"""

from __future__ import annotations

import html
import logging
import posixpath
import re
from functools import cache
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
_LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
_TAGGED_FENCE = re.compile(r"^```python \w+$", re.MULTILINE)  # an example that is not run
_MATHEMATICS = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)
_log = logging.getLogger("mkdocs.hooks")


@cache
def _public() -> dict[str, dict[str, Any]]:
    """The names in `jidid.__all__`, by kind. They are read from the source, which is not run."""
    package = griffe.load("jidid", search_paths=[ROOT])
    members = {name: package[name] for name in sorted(map(str, package.exports), key=str.lower)}
    kinds = {"Functions": "function", "Classes": "class", "Modules": "module"}
    return {
        heading: {name: each for name, each in members.items() if each.kind.value == kind}
        for heading, kind in kinds.items()
    }


def _page_of(name: str, heading: str) -> str:
    # `table` and `Table` need a folder each, on a disk that ignores case.
    return f"reference/{heading.lower()}/{name}.md"


def on_config(config: MkDocsConfig) -> None:
    [reference] = (section["Reference"] for section in config.nav if "Reference" in section)
    for heading, members in _public().items():
        reference.append({heading: [{name: _page_of(name, heading)} for name in members]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    home = _LINK.sub(lambda link: posixpath.relpath(link[0], "docs"), readme)
    files.append(File.generated(config, "index.md", content=home))
    for heading, members in _public().items():
        for name, member in members.items():
            path = _page_of(name, heading)
            files.append(File.generated(config, path, content=_directive(name, member)))


def _directive(name: str, member: Any) -> str:
    """For mkdocstrings. A result's constructor is private, as its arguments' names say."""
    private = member.is_class and any(each.name.startswith("_") for each in member.parameters)
    return f"::: jidid.{name}\n    options:\n      merge_init_into_class: {not private}"


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    folder = posixpath.dirname(page.file.src_uri)

    def within_site(link: re.Match[str]) -> str:
        """A file outside docs/, such as a notebook, is copied into the site."""
        target = posixpath.normpath(posixpath.join("docs", folder, link[0]))
        if target.startswith("docs/") or not (ROOT / target).is_file():
            return link[0]
        copy = "index.md" if target == "README.md" else f"files/{target}"
        if files.get_file_from_path(copy) is None:
            files.append(File.generated(config, copy, abs_src_path=str(ROOT / target)))
        return posixpath.relpath(copy, folder or ".")

    if page.file.src_uri == "reference.md":
        markdown += _index()
    return _TAGGED_FENCE.sub("```python", _LINK.sub(within_site, markdown))


def _index() -> str:
    lines = []
    for heading, members in _public().items():
        lines += ["", f"## {heading}", "", "| Name | What it is |", "|---|---|"]
        for name, member in members.items():
            summary = member.docstring.lines[0].replace("|", r"\|")
            lines.append(f"| [`{name}`]({_page_of(name, heading)}) | {summary} |")
    return "\n".join(lines)


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def as_mathml(found: re.Match[str]) -> str:
        tag, latex = found[1], html.unescape(found[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.findall(r">(\\[A-Za-z]+)<", mathml):
            _log.warning("%s: latex2mathml does not know %s", page.file.src_uri, unknown[0])
        return f'<{tag} class="mathematics">{mathml}</{tag}>'

    return _MATHEMATICS.sub(as_mathml, content)
