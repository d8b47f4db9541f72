"""What the reference lists. mkdocstrings writes each entry, from the object's docstring."""

import inspect
from collections.abc import Iterator

import jaxevo as je

MODULES = je.algorithms, je.ops, je.studies, je.problems, je.random, je.fast, je
_PROTOCOLS = je.algorithms.Algorithm, je.ops.LocalSearch


def _entry(path: str, item: object) -> Iterator[str]:
    yield f"::: {path}"
    if inspect.isclass(item) and issubclass(item, _PROTOCOLS) and item not in _PROTOCOLS:
        yield "    options: {members: false, inherited_members: false}"  # see the protocol


def reference_pages() -> dict[str, str]:
    """A page for each public module. What two of them export is on the more specific one's."""
    pages, seen = {}, set()
    for module in MODULES:
        lines = [f"# {module.__name__}", "", inspect.getdoc(module) or ""]
        for name in sorted(module.__all__, key=str.casefold):
            if callable(item := getattr(module, name)) and item not in seen:
                seen.add(item)
                lines += ["", *_entry(f"{module.__name__}.{name}", item)]
        pages[f"reference/{module.__name__.split('.')[-1]}.md"] = "\n".join(lines) + "\n"
    return pages
