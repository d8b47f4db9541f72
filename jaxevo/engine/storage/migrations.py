"""Bringing the content of an older file to the present format."""

import numpy as np

from jaxevo.types import Json

_RUNNING = 0  # the status, as format 1 wrote it
_CONFIRM, _TEST = 3, 5  # phases of an audit, as format 3 writes them
_AXES = 1  # a stage of `Portfolio`

#: Parts of states that earlier files lack. Each is built so that zeros are a sound start.
_LATER_PARTS = (
    "descent/resolution/",
    "descent/differences/resolution/",
    "searchers/in_pairs/",
    "searchers/by_de/",
    "plan/tour/",
    "/uncertainty/",
    "audit/signs",
    "scale/convexity",
)


def came_later(path: str) -> bool:
    return any(part in path for part in _LATER_PARTS)


def migrated(content: dict[str, Json]) -> dict[str, Json]:
    """Only checkpoints have changed."""
    if "settings" in content:
        for migrate in (_from_format_1, _from_format_2)[content["format"] - 1 :]:
            migrate(content)
        for search in content.get("searches", ()):  # a message between processes has none
            _with_pending(search["state"] or {})
    return content


def _from_format_1(content: dict[str, Json]) -> None:
    """A checkpoint had one budget for good, the states of running runs only, and no answers."""
    budgets = {cell["search"]: cell["max_evals"] for cell in content.get("cells", ())}
    for number, search in enumerate(content["searches"]):
        budget = budgets[number] if budgets else int(content["settings"]["max_evals"])
        status = search["result"]["status"] if search["result"] else np.zeros(0)
        search["max_evals"] = search["first_max_evals"] = budget
        search["state_rows"], search["answers"] = search["rows"][status == _RUNNING], []


def _from_format_2(content: dict[str, Json]) -> None:
    """All that it knew of a problem stood among the settings: samples, and digests of its data."""
    for search in content["searches"]:
        search["problem"], search["first_format"] = {"samples": {}}, content["format"]
        search["state"] = _renamed(search["state"])
        _with_roots(search["state"])
        _in_pairs(search["state"])
    settings = content["settings"]
    if any(
        settings.get(name, "").startswith("host(") for name in ("fun", "constraints", "equalities")
    ):
        digests = {
            name: settings[name] for name in ("args", "run_args") if settings[name] != "none"
        }
        content["searches"][0]["problem"]["digests"] = digests
        settings |= dict.fromkeys(digests, "some")
    # A study took them in the first search of each problem.
    firsts = {f" for {cell['problem']}": cell["search"] for cell in content.get("cells", [])[::-1]}
    for suffix, number in (firsts or {"": 0}).items():
        for old, new in ("objective", "fun"), ("set of constraints", "violation"):
            if (values := settings.pop(old + suffix, None)) is not None:
                content["searches"][number]["problem"]["samples"][new] = values.reshape(8, -1)


def _renamed(state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """An algorithm of the user's own keeps its names, so a state is first known by a rare one."""

    def has(end: str) -> list[str]:
        return [path.removesuffix(end) for path in state if path.endswith(end)]

    moves: dict[str, str] = {}
    for cma in has("/gaussian/path_sigma"):
        moves |= {f"{cma}/filled": f"{cma}/samples/filled", f"{cma}/watch/": f"{cma}/progress/"}
    for descent in has("/duals/margins"):
        moves[f"{descent}/curvature/bends"] = f"{descent}/curvature/diagonal"
        holder = descent.removesuffix("/descent")
        moves[f"{holder}/rival"] = f"{holder}/incumbent"
        moves[f"{holder}/turns/rival"] = f"{holder}/turns/incumbent"
        moves[f"{holder}/turns/"] = f"{holder}/accounts/"
    for portfolio in has("/plan/small_runs"):
        moves[f"{portfolio}/cma/"] = f"{portfolio}/searchers/by_cma/cma/"
        moves[f"{portfolio}/sweep/"] = f"{portfolio}/searchers/along_axes/sweep/"
    for old, new in moves.items():
        state = {path.replace(old, new, 1): array for path, array in state.items()}
    return state


def _with_roots(state: dict[str, np.ndarray]) -> None:
    """An audit kept sums of squares, and took a target as reached before it was tested."""
    for tally in [path.removesuffix("squares") for path in state if "run/audit/" in path]:
        if (squares := state.pop(tally + "squares", None)) is not None:
            state[tally + "within"] = np.sqrt(squares)
            state[tally + "between"] = np.zeros_like(squares)
            state[tally + "steps"] = np.minimum(state[tally + "size"], 1)
            state[tally + "worst"] = state[tally + "mean"]
    for audit in [path.removesuffix("phase") for path in state if path.endswith("run/audit/phase")]:
        phase = state[audit + "phase"]
        is_untested = (phase == _CONFIRM) & state[audit + "on_target"]
        state[audit + "phase"] = np.where(is_untested, _TEST, phase).astype(phase.dtype)
        state[audit + "jump"] = np.zeros_like(state[audit + "error"])
        state[audit + "tests"] = np.zeros_like(phase)


def _with_pending(state: dict[str, np.ndarray]) -> None:
    """In a plan with no pending stages, the search along the axes followed the first stage."""
    for plan in [path.removesuffix("small_runs") for path in state if path.endswith("/small_runs")]:
        pending = np.where(state[plan + "stage"] == 0, 1 << _AXES, 0)
        state.setdefault(plan + "pending", pending.astype(np.int32))


def _in_pairs(state: dict[str, np.ndarray]) -> None:
    """Side by side, CMA-ES added up its blocks in fours from the last, and counted its steps."""
    end = "samples/sums/rank_mu"
    for cma in [path.removesuffix(end) for path in state if path.endswith(end)]:
        turn, costs = state[cma + "samples/turn"], state[cma + "samples/costs"]
        last = state[cma + "rates/blocks"] - 1
        blocks_left = 4 * (last // 4 - (turn - last) + 1)
        state[cma + "samples/turn"] = np.where(turn > last, -blocks_left, turn)
        most = state[cma + "rates/weights"].shape[-1] // costs.shape[-1]
        state[cma + "samples/costs"] = costs[..., :most, :]
