"""Hooks for MkDocs, so that the pages can be plain Markdown that also reads well in the repository.

The README and the guide for contributors become pages, as does each source file that a page links
to. A link to anything that does not exist is left alone, for MkDocs to fail on.
"""

import html
import posixpath
import re
import sys
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
sys.path.insert(0, str(ROOT))

from tools.reference import reference_pages  # noqa: E402

AT_THE_TOP = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def targets(page: str, text: str) -> dict[str, str]:
    """Each link in the `text` of a `page`, and its target's path in the repository."""
    home = {own: path for path, own in AT_THE_TOP.items()}.get(page, f"docs/{page}")
    found = {link: posixpath.normpath(f"{home}/../{link}") for link in LINK.findall(text)}
    return {link: path for link, path in found.items() if (ROOT / path).exists()}


def site_path(path: str) -> str:
    """Where the site has what the repository has at `path`."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return AT_THE_TOP.get(path, f"source/{path}.md")


def source_page(path: str) -> str:
    head, file = f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n", ROOT / path
    if file.is_dir():
        names = sorted(each.name for each in file.iterdir() if not each.name.startswith("_"))
        return head + "".join(f"- `{name}`\n" for name in names)
    return f"{head}````{file.suffix[1:]}\n{file.read_text('utf-8')}\n````\n"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    def add(pages: dict[str, str]) -> None:
        for name, text in pages.items():
            files.append(File.generated(config, name, content=text))

    add({page: (ROOT / path).read_text("utf-8") for path, page in AT_THE_TOP.items()})
    linked = {
        path
        for page in files.documentation_pages()
        for path in targets(page.src_uri, page.content_string).values()
    }
    add({site_path(p): source_page(p) for p in linked if site_path(p).startswith("source/")})
    add(reference_pages())
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    own = page.file.src_uri
    if own.startswith(("source/", "reference/")):
        return markdown
    moved = {
        link: posixpath.relpath(site_path(path), posixpath.dirname(own) or ".")
        for link, path in targets(own, markdown).items()
    }
    return LINK.sub(lambda link: moved.get(link[0], link[0]), markdown)


def on_page_content(content: str, **_: object) -> str:
    """Equations become MathML, which a browser draws without fetching a script."""

    def drawn(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return EQUATION.sub(drawn, content)
