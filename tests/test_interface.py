"""What is public, and how the package is layered."""

import ast
import dataclasses
import enum
import functools
import inspect
import re
from pathlib import Path

import typer

import jaxevo as je
from jaxevo.algorithms import Algorithm
from jaxevo.algorithms.base import Constraints
from jaxevo.cli import app
from jaxevo.engine.run.values import Values
from jaxevo.ops._common import Population
from jaxevo.spaces import Reals
from tools.reference import reference_pages

PACKAGE = Path(je.__file__).parent
LAYERS = ["cli", "studies", "engine", "algorithms", "ops", "problems", "spaces", "random", "fast"]
LAYERS += ["_core", "types", "_version"]
ENGINE = ["api", "drivers", "fits", "gradients", "plan", "run", "storage"]


def signature(function):
    """Without annotations, which differ between Python versions."""
    found = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    text = str(inspect.Signature(parameters))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text).replace("functools.", "")


def exported():
    seen = set()
    for module in je, je.algorithms, je.fast, je.ops, je.problems, je.random, je.studies:
        for name in module.__all__:
            if callable(item := getattr(module, name)) and item not in seen:
                seen.add(item)
                yield f"{module.__name__}.{name}", item


def interface():
    for name, item in exported():
        if isinstance(item, enum.EnumType):
            yield from (f"{name}.{member.name} = {member.value}" for member in item)
            continue
        if item not in (je.Result, je.History, je.studies.Cell, je.studies.Study):
            yield name + signature(item)
        elif dataclasses.is_dataclass(item):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(item))
        implements_protocol = inspect.isclass(item) and not inspect.isabstract(item)
        if implements_protocol and issubclass(item, Algorithm | je.ops.LocalSearch):
            continue
        for member, value in inspect.getmembers(item) if inspect.isclass(item) else ():
            if not member.startswith(("_", "tree_")) and inspect.isfunction(value):
                yield f"{name}.{member}{signature(value)}"
            elif not member.startswith("_") and (
                inspect.isdatadescriptor(value) or isinstance(value, functools.cached_property)
            ):
                yield f"{name}.{member}"
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"jaxevo {name} {' '.join(each.opts)}" for each in command.params)


def test_the_public_signatures_are_the_pinned_ones():
    """A line may be added, or gain an optional argument. None may go or change otherwise."""
    pinned = (Path(__file__).parent / "pinned_interface.txt").read_text().splitlines()
    assert list(interface()) == pinned


def test_everything_exported_has_an_example():
    assert [name for name, item in exported() if ">>>" not in (item.__doc__ or "")] == []


def test_the_reference_has_everything_exported_once():
    text = "".join(reference_pages().values())
    names = [name.rpartition(".")[2] for name, _ in exported()]
    assert sorted(re.findall(r"^::: \S+\.(\w+)$", text, re.MULTILINE)) == sorted(names)


def depth(parts):
    """Of a module, from the parts of its name after "jaxevo"."""
    inner = parts[1] if parts[0] == "engine" and len(parts) > 1 else None
    return LAYERS.index(parts[0]), ENGINE.index(inner) if inner in ENGINE else -1


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            for alias in node.names:
                package, *parts = f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(
                    "."
                )
                if package == "jaxevo":
                    yield parts


def test_imports_point_down_the_layers():
    checked = 0
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for target in imports(path) if own[0] not in ("__init__", "__main__", "cli") else ():
            assert depth(target) >= depth(own), f"{path} imports {'.'.join(target)}"
            checked += 1
    assert checked > 300


def test_the_tuples_that_users_unpack_keep_their_fields():
    """Those that are exported, and those that an operator or an algorithm of theirs is handed."""
    pinned = {
        je.algorithms.Batch: "x cost mask evals_left values gradient constraints",
        Constraints: "objective excess jacobian",
        Values: "fun violation excess",
        Population: "x cost",
        Reals: "lower upper init_lower init_upper",
    }
    public = [item for _, item in exported() if inspect.isclass(item) and issubclass(item, tuple)]
    assert set(public) <= pinned.keys()
    assert {kind: " ".join(kind._fields) for kind in pinned} == pinned
