"""From the files of many radars to each radar's offset in its own store."""

import json
import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import groupby
from typing import Any

from qcstage.common.days import date_of
from qcstage.common.quantities import rounded
from qcstage.common.workers import Workers
from qcstage.estimation.history import history_of
from qcstage.estimation.store import open_ledger
from qcstage.pipeline.network.comparison import Comparison, Pair
from qcstage.pipeline.network.solver import Solver
from qcstage.profile import Profile
from qcstage.sources.evidence import NOTE, Estimate, Evidence
from qcstage.sources.network import SOLUTION

# A solution rests on no setting of its own. Its pairs do, and each run solves again.
_NO_SETTINGS = json.dumps({"about": {}, "values": {}})
_STORED = ("value", "stderr", "n", "reason", "details", "systematic")


def compare_all(
    profiles: Sequence[Profile],
    pairs: Sequence[Pair],
    workers: Workers,
    tell: Callable[[str, str], None],
    advance: Callable[[], None],
) -> None:
    comparison, calendar = Comparison(profiles, workers, tell), profiles[0].apply.calendar
    for day, own in groupby(pairs, key=lambda pair: calendar.day_of(pair[0].part.start_s)):
        comparison.of_day(day, list(own), advance)


def solve_days(profiles: Sequence[Profile], days: Sequence[int]) -> dict[str, list[dict[str, Any]]]:
    """Records each day's offsets, and returns them with the pairs' differences, as `--json` lists them."""
    sites, pairs, rows = [], [], [list[Evidence]() for _ in profiles]
    with ExitStack() as stores:
        histories = [
            history_of(profile, stores.enter_context(open_ledger(profile, writable=True))) for profile in profiles
        ]
        solver, names = Solver(histories), [profile.site.name for profile in profiles]
        for day in days:
            for radar, offset in enumerate(solver.offsets(day)):
                history = histories[radar].at_end_of(day)
                data = {name: getattr(offset, name) for name in _STORED}
                # At one time for the whole day, so that a later run replaces it.
                rows[radar].append(
                    Evidence(math.ceil(history.span_of(day, day)[0]), SOLUTION, data, "network", _NO_SETTINGS)
                )
                sites.append(_site_record(names[radar], history.judged(offset, "network", day)))
            pairs += [
                {
                    "sites": [names[one], names[other]],
                    "date": date_of(day).isoformat(),
                    "difference_db": rounded(difference.value),
                    "stderr": rounded(difference.stderr),
                    "n": difference.n,
                }
                for (one, other), difference in sorted(solver.pairs(day, day).items())
                if difference.usable
            ]
        for history, own in zip(histories, rows, strict=True):
            history.ledger.commit(own)
    return {"sites": sites, "pairs": pairs}


def _site_record(name: str, offset: Estimate) -> dict[str, Any]:
    record = {key: value for key, value in offset.record().items() if key not in ("source", "quantity")}
    return {"site": name} | record | {"relative": offset.details.get("relative"), NOTE: offset.details.get(NOTE)}
