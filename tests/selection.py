"""Which cases a run takes, unless it is `--thorough`. CI's two runs take opposite halves."""

from pathlib import Path

from tests.helpers import LAYOUTS

# `Relay` holds the first two, and the others share the code of `FamilyCompetition` or `PGPE`.
WITHIN_OTHERS = {"Portfolio", "SQP", "G3", "MGG", "OpenES"}
ONLY_IN_TURN = WITHIN_OTHERS | {"Polished", "IMDM"}  # the last two are slow to compile
# Of the `alternating` promises, an algorithm takes one in so many, and the default three.
ONE_IN = 8


def _listed(name):
    lines = Path(__file__).with_name(name).read_text().splitlines()
    return tuple(line for line in lines if not line.startswith("#"))


ONLY_THOROUGH, ONLY_FIRST_HALF = _listed("only_thorough.txt"), _listed("only_first_half.txt")


class Selection:
    """Deals out the cases of the tests that are marked:

    - `alternating`: each case in one layout, and in the other half in the other;
    - `halved`: every other case, in the layouts by turns.

    Tests that give their mark the same name agree on the layout, and so share programs.
    """

    def __init__(self, half):
        self._half, self._cases = half, {}

    def takes(self, item):
        if any(part in item.name for part in ONLY_THOROUGH) or item.get_closest_marker("thorough"):
            return False
        params = item.callspec.params if hasattr(item, "callspec") else {}
        kind = params["kind"] if item.path.stem == "test_promises" else None
        layout = params.get("layout")
        if kind in ONLY_IN_TURN and layout == "side_by_side":
            return False
        if mark := item.get_closest_marker("halved"):
            rounds, rest = divmod(self._place(item, mark, kind)[1], 2)
            is_its_layout = kind in ONLY_IN_TURN or layout in (None, LAYOUTS[rounds % 2])
            return rest == self._half and is_its_layout
        if not (mark := item.get_closest_marker("alternating")):
            is_repeated = not item.nodeid.startswith(ONLY_FIRST_HALF) or "README" in item.name
            return self._half == 0 or is_repeated
        name, number = self._place(item, mark, kind)
        if kind is None:
            return layout == LAYOUTS[(number + len(name) + self._half) % 2]
        number += list(self._cases).index(name) + self._half * ONE_IN // 2
        rounds, rest = divmod(number, ONE_IN)
        is_due = kind not in WITHIN_OTHERS and rest < (3 if kind == "Relay" else 1)
        return is_due and layout == LAYOUTS[(rounds + rest + self._half) % 2]

    def _place(self, item, mark, kind):
        """The name of the item's test, and the number of its case there."""
        name = mark.args[0] if mark.args else item.originalname
        case = kind or item.callspec.id.replace(item.callspec.params.get("layout", ""), "")
        cases = self._cases.setdefault(name, {})
        return name, cases.setdefault(case, len(cases))
