"""Build the manual's site into site/: python -m tools.site

The pages are plain Markdown that also reads well in the repository. For zensical they are gathered
in one folder, where the README and the guide for contributors become pages, as does each source
file that a page links to. A link to what does not exist is left alone, for the build to fail on.
"""

import html
import posixpath
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

from tools.reference import reference_pages

ROOT = Path(__file__).parent.parent
GATHERED, SITE = ROOT / "build" / "docs", ROOT / "site"  # as in mkdocs.yml
AT_THE_TOP = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
LINK = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def targets(path: str) -> dict[str, str]:
    """Each link in the repository's file at `path`, and the path that it leads to."""
    links = LINK.findall((ROOT / path).read_text("utf-8"))
    found = {link: posixpath.normpath(f"{path}/../{link}") for link in links}
    return {link: target for link, target in found.items() if (ROOT / target).exists()}


def site_path(path: str) -> str:
    """Where the site has what the repository has at `path`."""
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return AT_THE_TOP.get(path, f"source/{path}.md")


def relinked(path: str) -> str:
    folder = posixpath.dirname(site_path(path)) or "."
    moved = {link: posixpath.relpath(site_path(to), folder) for link, to in targets(path).items()}
    return LINK.sub(lambda link: moved.get(link[0], link[0]), (ROOT / path).read_text("utf-8"))


def source_page(path: str) -> str:
    head, file = f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n", ROOT / path
    if file.is_dir():
        names = sorted(each.name for each in file.iterdir() if not each.name.startswith("_"))
        return head + "".join(f"- `{name}`\n" for name in names)
    return f"{head}````{file.suffix[1:]}\n{file.read_text('utf-8')}\n````\n"


def pages() -> dict[str, str]:
    """The Markdown of every page, by its path in the site."""
    written = [*AT_THE_TOP, *(p.relative_to(ROOT).as_posix() for p in ROOT.glob("docs/**/*.md"))]
    linked = {target for path in written for target in targets(path).values()}
    return (
        {site_path(path): relinked(path) for path in written}
        | {site_path(p): source_page(p) for p in linked if site_path(p).startswith("source/")}
        | reference_pages()
    )


def gather() -> None:
    shutil.rmtree(GATHERED, ignore_errors=True)
    shutil.copytree(ROOT / "docs", GATHERED)
    for name, text in pages().items():
        (GATHERED / name).parent.mkdir(parents=True, exist_ok=True)
        (GATHERED / name).write_text(text, "utf-8")


def draw_equations() -> None:
    """They become MathML, which a browser draws without fetching a script."""

    def drawn(found: re.Match[str]) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    for page in SITE.rglob("*.html"):
        page.write_text(EQUATION.sub(drawn, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    gather()
    build = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    if status := subprocess.call(build, cwd=ROOT):
        sys.exit(status)
    draw_equations()
