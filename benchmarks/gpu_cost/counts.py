"""Counting the launches, host waits and bytes of one step in an optimised program.

The search loop is, of those that draw random bits and call the objective, the innermost of unknown
length, or else the outermost. A step is one pass through it over its calls of the objective.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

LAUNCH, WAIT, BANDWIDTH = 3.0, 15.0, 2.5e6  # microseconds, microseconds, bytes a microsecond
MARK = "the_objective"

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_LINE = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")


class Instruction(NamedTuple):
    name: str
    size: int
    kind: str
    operands: list[str]
    rest: str

    def calls(self, role: str = r"\w+") -> list[str]:
        found = re.findall(rf"\b{role}=\{{?(%[^ ,}}]+(?:, %[^ ,}}]+)*)", self.rest)
        return re.findall(r"%([^ ,]+)", " ".join(found))


class Cost(NamedTuple):
    label: str
    kernels: float
    waits: float
    size: float

    @property
    def model(self) -> float:
        return max(self.kernels * LAUNCH, self.size / BANDWIDTH) + self.waits * WAIT


def _bytes(shape: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(int(d) for d in dims.split(",") if d)
        for bits, dims in arrays
    )


class Program:
    """Optimised HLO, as lists of instructions by computation."""

    def __init__(self, text: str) -> None:
        self.parts: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                part = self.parts["ENTRY" if head[1] else head[2]] = {}
            elif self.parts and (m := _LINE.match(line)):
                operands = re.findall(r"%([^ ,)]+)", m[4])
                part[m[1]] = Instruction(m[1], _bytes(m[2]), m[3], operands, m[5] or "")

    def _within(self, each: Instruction) -> Iterator[Instruction]:
        yield each
        for name in each.calls():
            for inner in self.parts.get(name, {}).values():
                yield from self._within(inner)

    def _searches(self, each: Instruction) -> bool:
        # Reducers are shared between unrelated reductions, and their names show no loop.
        inside = [i for i in self._within(each) if each.kind == "while" and "while/body" in i.rest]
        return any(i.kind == "xor" for i in inside) and any(MARK in i.rest for i in inside)

    def search_loop(self) -> Instruction:
        part, nested = "ENTRY", []
        while loops := [i for i in self.parts[part].values() if self._searches(i)]:
            nested.append(max(loops, key=lambda loop: len(list(self._within(loop)))))
            part = nested[-1].calls("body")[0]
        if not nested:
            raise ValueError(f"No loop draws random bits and holds jax.named_scope({MARK!r}).")
        return next((loop for loop in reversed(nested) if _trips(loop) is None), nested[0])

    def objective_calls(self, name: str) -> int:
        """In one pass through a computation. Unrolled calls count as one."""
        direct, inner = False, 0
        for each in self.parts[name].values():
            if each.kind == "while":
                inner += (_trips(each) or 1) * self.objective_calls(each.calls("body")[0])
            elif each.kind in ("conditional", "call"):
                inner += max(map(self.objective_calls, each.calls()))
            else:
                direct |= any(i.kind == "reduce" and MARK in i.rest for i in self._within(each))
        return direct + inner

    def step_costs(self) -> list[Cost]:
        loop = self.search_loop()
        body, condition = loop.calls("body")[0], loop.calls("condition")[0]
        share = 1 / max(1, self.objective_calls(body))
        costs = list(self.costs(body, share))
        if _trips(loop) is None:
            costs += [*self.costs(condition, share), Cost("the loop's condition", 0, share, 0)]
        return costs

    def costs(self, name: str, times: float = 1) -> Iterator[Cost]:
        part = self.parts[name]
        for each in part.values():
            if each.kind == "while":
                trips = _trips(each)
                yield from self.costs(each.calls("body")[0], times * (trips or 1))
                if trips is None:
                    yield from self.costs(each.calls("condition")[0], 2 * times)
                    yield Cost(_label(each), 0, 2 * times, 0)
            elif each.kind in ("conditional", "call"):
                branches = [list(self.costs(branch, times)) for branch in each.calls()]
                yield from min(branches, key=lambda costs: sum(c.model for c in costs))
                yield Cost(_label(each), 0, times * (each.kind == "conditional"), 0)
            elif each.kind not in _FREE:
                yield Cost(_label(each), times, 0, times * self._traffic(each, part))

    def _traffic(self, each: Instruction, part: dict[str, Instruction]) -> int:
        sizes = [part[operand].size for operand in each.operands]
        if each.kind != "fusion":
            return each.size + sum(sizes)
        inside = self.parts[each.calls("calls")[0]]
        written = each.size
        root = list(inside.values())[-1]
        in_place = root.kind in ("dynamic-update-slice", "scatter")
        if in_place:
            written = inside[root.operands[1 if root.kind != "scatter" else -1]].size
        read = 0
        for parameter in (i for i in inside.values() if i.kind == "parameter"):
            users = [i for i in inside.values() if parameter.name in i.operands]
            if in_place and users == [root] and root.operands[0] == parameter.name:
                continue
            partial = all(u.kind in ("gather", "dynamic-slice", "slice") for u in users)
            read += min(parameter.size, sum(u.size for u in users)) if partial else parameter.size
        return written + read


def _trips(loop: Instruction) -> int | None:
    known = re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.rest)
    return int(known[1]) if known else None


def _label(each: Instruction) -> str:
    origin = re.search(r'op_name="([^"]*)"', each.rest)
    return f"{each.name}  {origin[1][-90:] if origin else ''}"
