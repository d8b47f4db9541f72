"""The reference, as Markdown, from the docstrings of everything that is exported.

The live objects are read, since an algorithm's signature is made when its class is.
"""

import dataclasses
import enum
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterator

import jaxevo as je

MODULES = je.algorithms, je.ops, je.studies, je.problems, je.random, je.fast, je
_ASK_AND_TELL = je.algorithms.Algorithm, je.ops.LocalSearch


def signature(function: Callable[..., object]) -> str:
    """Without annotations, which differ between Python versions."""
    found = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    text = str(inspect.Signature(parameters))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text).replace("functools.", "")


def _code(text: str, language: str = "python") -> str:
    return f"```{language}\n{text}\n```"


def _paragraph(text: str) -> str:
    if text.startswith(">>>"):
        return _code(text, "pycon")
    head, _, rest = text.partition("\n")
    if head in ("Args:", "Returns:", "Raises:"):
        entries = re.split(r"\n(?=\S)", textwrap.dedent(rest))
        items = (re.sub(r"^([\w, ]+):", r"`\1`:", " ".join(each.split())) for each in entries)
        return "\n".join(f"- {_prose(item)}" for item in items)
    return _prose(text)


def _prose(text: str) -> str:
    """Outside code, a star or a bracket of a docstring is no markup."""
    return re.sub(r"(`[^`]*`)|[*<\[]", lambda found: found[1] or f"&#{ord(found[0])};", text)


def _described(item: object) -> Iterator[str]:
    return map(_paragraph, filter(None, re.split(r"\n\n+", inspect.getdoc(item) or "")))


def _fields(kind: type) -> str:
    """The lines that declare a class's fields or members, with their comments."""
    lines = re.findall(r"^    (\w+(?:: | = \d).*)$", inspect.getsource(kind).split('"""')[2], re.M)
    return _code("\n".join(lines))


def _entry(name: str, item: Callable[..., object]) -> Iterator[str]:
    yield f"## `{name}`"
    is_record = isinstance(item, enum.EnumType) or item in (je.Result, je.History, je.studies.Cell)
    call = textwrap.fill(
        name + signature(item), 88, subsequent_indent="    ", break_on_hyphens=False
    )
    yield _fields(item) if is_record else _code(call)
    yield from _described(item)
    if not inspect.isclass(item) or (issubclass(item, _ASK_AND_TELL) and item not in _ASK_AND_TELL):
        return
    fields = (
        [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
    )
    for member, value in inspect.getmembers(item):
        is_own = inspect.isfunction(value) or isinstance(
            value, property | functools.cached_property
        )
        if (
            is_own
            and not member.startswith(("_", "tree_"))
            and member not in fields
            and inspect.getdoc(value)
        ):
            arguments = re.sub(r"^\(self,? ?", "(", signature(value)) if callable(value) else ""
            yield f"#### `{name}.{member}{arguments}`"
            yield from _described(value)


def reference_pages() -> dict[str, str]:
    """A page for each public module. What two of them export is on the more specific one's."""
    pages, seen = {}, set()
    for module in MODULES:
        parts = [f"# {module.__name__}", *_described(module)]
        for name in sorted(module.__all__, key=str.casefold):
            if callable(item := getattr(module, name)) and item not in seen:
                seen.add(item)
                parts += _entry(name, item)
        pages[f"reference/{module.__name__.split('.')[-1]}.md"] = "\n\n".join(parts) + "\n"
    return pages
