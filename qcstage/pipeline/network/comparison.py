"""Each pair of simultaneous volumes is compared once. Workers read and compare, and never see a store."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qcstage.common.days import whole_s
from qcstage.common.workers import Workers
from qcstage.errors import FileError, NoEvidenceError, QcstageError
from qcstage.estimation.estimates import record
from qcstage.estimation.history import history_of
from qcstage.estimation.store import open_ledger
from qcstage.io.readers.formats import open_volume
from qcstage.pipeline.batch_worker import context_of
from qcstage.pipeline.network.radars import Scanned
from qcstage.pipeline.observation import for_sources
from qcstage.pipeline.prior import level_in_store, load_priors
from qcstage.pipeline.provenance import require_measured_fields
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence
from qcstage.sources.network import SOLUTION
from qcstage.sources.pairing.gate_pairs import TOP_M, Cells, NoOverlapError, compare
from qcstage.sources.pairing.settings import PairingTable
from qcstage.sources.pairing.side import Side
from qcstage.volume.analysis import analyse
from qcstage.volume.assumptions import WET_SETTINGS, assumptions_of, pure_rain_settings
from qcstage.volume.facts import settle_facts
from qcstage.volume.plan import Prior

# Design: pairs are compared in rounds of about this many, so that only a few volumes of each radar are held.
_PAIRS_A_ROUND = 24

Pair = tuple[Scanned, Scanned]


@dataclass(frozen=True)
class _ToRead:
    volume: Scanned
    profile: Profile
    prior: Prior
    """Without offsets, so that a day's comparison does not depend on whether the day before is solved yet."""

    def __str__(self) -> str:
        return str(self.volume)


@dataclass(frozen=True)
class _Read:
    side: Side | None
    """None under a wet radome."""
    settings: str


@dataclass(frozen=True)
class _ToCompare:
    pair: Pair
    sides: tuple[Side | None, Side | None]

    def __str__(self) -> str:
        return f"{self.pair[0]} and {self.pair[1]}"


class Comparison:
    def __init__(self, profiles: Sequence[Profile], workers: Workers, tell: Callable[[str, str], None]) -> None:
        self._profiles, self._workers, self._tell = profiles, workers, tell
        self._held: dict[Scanned, _Read | None] = {}
        self._rows: dict[tuple[int, int], Evidence] = {}
        """By radar and time, for the day in hand."""
        self._maps: dict[int, Mapping[str, Any]] = {}

    def of_day(self, day: int, pairs: Sequence[Pair], advance: Callable[[], None]) -> None:
        """``pairs`` are in the order of time. Those that both stores have already are passed over."""
        radars = {volume.radar for pair in pairs for volume in pair}
        self._rows = {(radar, whole_s(row.time_s)): row for radar in radars for row in self._stored(radar, day)}
        self._maps.clear()
        new = [pair for pair in pairs if not (self._has(*pair) and self._has(*pair[::-1]))]
        for _ in range(len(pairs) - len(new)):
            advance()
        uses = Counter(volume for pair in new for volume in pair)
        for start in range(0, len(new), _PAIRS_A_ROUND):
            some = new[start : start + _PAIRS_A_ROUND]
            self._read({volume for pair in some for volume in pair} - self._held.keys())
            self._compare(some)
            uses.subtract(volume for pair in some for volume in pair)
            self._held = {volume: read for volume, read in self._held.items() if uses[volume]}
            for _ in some:
                advance()

    def _stored(self, radar: int, day: int) -> list[Evidence]:
        """Also of the day before and after, since two simultaneous volumes may lie on either side of midnight."""
        # Evidence that is rejected was compared all the same.
        profile = self._profiles[radar].model_copy(update={"rejections": []})
        with open_ledger(profile, writable=False) as ledger:
            history = history_of(profile, ledger)
            rows = history.evidence(history.source("network"), *history.span_of(day - 1, day + 1))
        return [row for row in rows if row.key != SOLUTION]

    def _has(self, volume: Scanned, other: Scanned) -> bool:
        row = self._rows.get((volume.radar, whole_s(volume.part.start_s)))
        # A volume that has since got more of its parts is compared again.
        return bool(row and row.data["parts"] >= len(volume.group.paths) and self._name(other) in row.data["cells"])

    def _name(self, volume: Scanned) -> str:
        return self._profiles[volume.radar].site.name

    def _read(self, volumes: set[Scanned]) -> None:
        def request(volume: Scanned) -> _ToRead:
            profile = self._profiles[volume.radar]
            if volume.radar not in self._maps:
                self._maps[volume.radar] = load_priors(profile, [context_of(volume.part, profile)])[0].maps
            level = level_in_store(profile, volume.part.start_s)
            return _ToRead(volume, profile, Prior(stored_level=level, maps=self._maps[volume.radar]))

        for asked, result in self._workers.map(_read, map(request, volumes)):
            self._held[asked.volume] = None if isinstance(result, QcstageError) else result
            if isinstance(result, QcstageError):
                self._tell("error", str(result))

    def _compare(self, pairs: Sequence[Pair]) -> None:
        read = [(pair, one, other) for pair in pairs if (one := self._held[pair[0]]) and (other := self._held[pair[1]])]
        changed: dict[int, dict[int, Evidence]] = defaultdict(dict)
        for asked, cells in self._workers.map(
            _compare, (_ToCompare(pair, (one.side, other.side)) for pair, one, other in read)
        ):
            if isinstance(cells, QcstageError):
                self._tell("error", str(cells))
                continue
            if isinstance(cells, str):
                self._tell("warning", f"{' and '.join(map(self._name, asked.pair))}: {cells}")
                continue
            flipped = [[*cell[:-1], -cell[-1]] for cell in cells]
            for (volume, neighbour), own in ((asked.pair, cells), (asked.pair[::-1], flipped)):
                changed[volume.radar][whole_s(volume.part.start_s)] = self._with_cells(volume, neighbour, own)
        for radar, rows in changed.items():
            record(self._profiles[radar], list(rows.values()))

    def _with_cells(self, volume: Scanned, other: Scanned, cells: Cells) -> Evidence:
        key, read = (volume.radar, whole_s(volume.part.start_s)), self._held[volume]
        assert read
        before = self._rows[key].data["cells"] if key in self._rows else {}
        data = {
            "parts": len(volume.group.paths),
            "wet": read.side is None,
            "cells": before | {self._name(other): cells},
        }
        self._rows[key] = Evidence(volume.part.start_s, "", data, "network", read.settings)
        return self._rows[key]


def _read(asked: _ToRead) -> _Read:
    profile = asked.profile
    with open_volume(asked.volume.group.paths) as opened:
        require_measured_fields(opened.volume)
        analysis = analyse(settle_facts(opened.volume, profile), profile, asked.prior)
        if lack := analysis.fields.lack("dbz"):
            raise FileError(f"{analysis.volume.label}: has {lack}; name it under [fields] in {profile.origin.label}")
        settings = json.dumps(assumptions_of(WET_SETTINGS | pure_rain_settings(analysis.freezing), analysis, profile))
        if analysis.is_wet:
            return _Read(None, settings)
        try:
            side = Side(for_sources(analysis, profile, asked.prior.maps), "equal")
        except NoEvidenceError:
            return _Read(None, settings)
        side.detach(TOP_M)
    return _Read(side, settings)


def _compare(asked: _ToCompare) -> Cells | str:
    """A text says why the two can't be compared until a profile changes."""
    one, other = asked.sides
    try:
        return compare(one, other, PairingTable(), aligned=False).cells if one and other else []
    except NoOverlapError:
        return []
    except NoEvidenceError as reason:
        return str(reason)
