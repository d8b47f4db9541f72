"""Whether a call poses the problem that a checkpoint was made for.

As for compiled programs, a function that JAX traces is known by the form of its trace. Anything
else is known by its contents. Other data is another problem. Other code may only have been tidied,
so it is asked for values that the checkpoint knows. If they agree, a doubt remains.
"""

import functools
import secrets
from collections.abc import Iterable, Iterator

import jax
import numpy as np

from jaxevo._core.contents import Piece, contents, digest
from jaxevo.engine.plan.fingerprint import data_digest
from jaxevo.engine.plan.known_values import KnownValues, agree
from jaxevo.engine.plan.request import Request
from jaxevo.engine.plan.setup import Setup
from jaxevo.engine.plan.tracing import has_users_code
from jaxevo.engine.run.host.marks import Host
from jaxevo.engine.run.intake import FUN
from jaxevo.engine.run.task import point_shapes
from jaxevo.engine.run.traced_function import TracedFunction
from jaxevo.engine.storage.checkpoint import Verdict
from jaxevo.engine.storage.result import Result
from jaxevo.fast.forms import written
from jaxevo.spaces.options import picks_in
from jaxevo.types import Json

_PROCESS = secrets.token_hex(8)
_MOST_NAMED = 1000  # arrays and numbers in the arguments; each is a line in every save


def _holders(path: str) -> list[str]:
    """The paths that lead to this one, from its root to itself."""
    return [path[:at] for at, letter in enumerate(path) if letter in ".[('"] + [path]


def _trace_of(function: TracedFunction) -> Json:
    operations, numbers = written(function.code.form)
    whole = digest([operations, digest(numbers), *map(digest, function.data)])
    return {"operations": digest(operations), "numbers": numbers, "whole": whole}


def _data_of(setup: Setup, request: Request | None) -> dict[str, object]:
    """What belongs to the problem, is no function of it, and is more than a fingerprint holds."""
    found: dict[str, object] = {}
    options = [each.options for each in picks_in(point_shapes(setup.space))]
    if objects := [each.values for each in options if each.as_json is None]:
        found["options"] = objects[0] if len(objects) == 1 else objects
    if has_users_code(setup.algorithm):
        found["algorithm"] = setup.algorithm
    if request is not None and request.host is not None:
        found |= {"args": request.args, "run_args": request.run_args}
    return found


class Identity:
    """One search's problem, apart from the settings in its `fingerprint`.

    `request` is None for an `Optimizer`, whose functions are never seen.
    """

    def __init__(self, setup: Setup, request: Request | None = None) -> None:
        self._request, self._dtype = request, setup.space.dtype
        self._known = None if request is None else KnownValues(request)
        given = {} if request is None else request.functions
        self._functions = {name: f.fun if isinstance(f, Host) else f for name, f in given.items()}
        self._data = _data_of(setup, request)
        pieces = self._pieces()
        self._contents = {path: digest(value) for path, value, _ in pieces}
        self._held = {piece.path for piece in pieces if self._is_beyond_doubt(piece)}
        self._arrays = {path for path, value, _ in pieces if isinstance(value, np.ndarray)}
        #: What the search itself changes, such as a log, with its first and its last digest.
        self._scratch: dict[str, list[str | None]] = {}

    def _is_beyond_doubt(self, piece: Piece) -> bool:
        """Whether a change is one of the problem. Text in an argument may only name a folder."""
        root = _holders(piece.path)[0]
        is_text = root.endswith("args") and isinstance(piece.value, str)
        return piece.is_held and root in self._data and not is_text

    def _pieces(self) -> list[Piece]:
        roots = self._functions | self._data
        return [piece for name, root in roots.items() for piece in contents(root, name)]

    @functools.cached_property
    def _traces(self) -> dict[str, Json]:
        """Of the functions whose trace says all about them."""
        functions = {} if self._request is None else self._request.task.functions
        return {
            FUN if name == "objective" else name: _trace_of(each)
            for name, each in functions.items()
            if not each.code.has_callback
        }

    @functools.cached_property
    def _arguments(self) -> dict[str, str]:
        """By path, a JAX function's data. The fingerprint only tells that some of it differs."""
        if (request := self._request) is None or request.host is not None:
            return {}
        leaves = [
            (name + jax.tree_util.keystr(path), leaf)
            for name, tree in (("args", request.args), ("run_args", request.run_args))
            for path, leaf in jax.tree.leaves_with_path(tree)
        ]
        return {path: data_digest(leaf) for path, leaf in leaves[:_MOST_NAMED]}

    def other_argument(self, saved: Json) -> str | None:
        """The path of the first that differs from what `record` gave."""
        old = saved.get("arguments", {})
        differing = (path for path, new in self._arguments.items() if old.get(path, new) != new)
        return next(differing, None)

    def record(self) -> Json:
        return {
            "arguments": self._arguments,
            "contents": self._contents,
            "scratch": self._scratch,
            "process": _PROCESS,
            "jax": jax.__version__,
            "traces": self._traces,
            "samples": self._known.samples if self._known else {},
        }

    def note_scratch(self) -> bool:
        """Whether more has changed since the call began. That is no part of the problem."""
        now, before = {path: digest(value) for path, value, _ in self._pieces()}, self._scratch
        self._scratch = before | {
            path: [before.get(path, [self._contents.get(path)])[0], now[path]]
            for path in self._differing(now, ())
            if path in now
        }
        return self._scratch != before

    def _differing(self, other: dict[str, str], scratch: Iterable[str]) -> list[str]:
        """The nearest paths at which they do, but for those within `scratch`."""
        found, ignored = [], set(scratch)
        for path in sorted(self._contents | other, key=len):
            if self._contents.get(path) != other.get(path) and ignored.isdisjoint(_holders(path)):
                found.append(path)
                ignored.add(path)
        return found

    def compared(self, saved: Json, result: Result | None, runs: np.ndarray) -> Verdict:
        """With what `record` gave. `result` has a row for each of those `runs`."""
        known = self._known
        if "contents" not in saved:  # an older format, which shows no edit worth a costly call
            for name, old in saved.get("digests", {}).items():
                if old != (new := data_digest(self._data.get(name, ()))):
                    return Verdict(change=f"{name}: {old}, but here it is {new}")
            return Verdict(
                known.change(saved["samples"], result, runs, known.cheap) if known else None
            )
        self._scratch = saved["scratch"]
        paths = self._differing(saved["contents"], self._still_scratch(saved))
        for path in paths:
            is_plain = self._scratch.keys().isdisjoint(_holders(path))
            if is_plain and path in self._held and path in saved["contents"]:
                return Verdict(change=f"another {path}")
        edits, retuned = self._edits(paths, saved)
        where = " and ".join(edits.values())
        if known and not edits:
            known.samples = saved["samples"]
        elif known:
            # What was added to the data may reach any function.
            suspects = self._functions if edits.keys() & self._data.keys() else edits
            if change := known.change(saved["samples"], result, runs, suspects):
                return Verdict(change=f"{change}, and {where} changed")
        return Verdict(f"other numbers in {retuned}" if retuned else None, doubt=where or None)

    def _still_scratch(self, saved: Json) -> Iterator[str]:
        """The paths that differ only by what searches did to them, as far as that can be told.

        Within one process a log or a counter may have served other searches since. But a function
        may fill a part of an array and read its settings from the rest.
        """
        for path, known in self._scratch.items():
            now = self._contents.get(path)
            has_run_on = saved["process"] == _PROCESS and path not in self._arrays
            if now != saved["contents"].get(path) and (now in known or has_run_on):
                yield path

    def _edits(self, paths: list[str], saved: Json) -> tuple[dict[str, str], str | None]:
        """By root, where it first differs; and where the same operations read other constants.

        A trace has the last word, unless another version of JAX made it.
        """
        paths = sorted(
            paths, key=lambda path: not (path in self._contents and path in saved["contents"])
        )
        edits, retuned = {_holders(path)[0]: path for path in reversed(paths)}, None
        for name, new in self._traces.items():
            if saved["jax"] != jax.__version__ or (old := saved["traces"].get(name)) is None:
                continue
            path = edits.pop(name, name)
            if old["whole"] != new["whole"]:
                edits[name] = path
                is_same_code = old["operations"] == new["operations"]
                if is_same_code and not agree(old["numbers"], new["numbers"][None], self._dtype):
                    retuned = path
        return edits, retuned
