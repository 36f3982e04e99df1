"""Each pair of simultaneous volumes is compared once. Workers read and compare, and never see a store."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from qcstage.common.days import whole_s
from qcstage.common.workers import Workers
from qcstage.errors import FileError, NoEvidenceError, QcstageError
from qcstage.estimation.history import History, history_of
from qcstage.io.readers.formats import open_volume
from qcstage.pipeline.batch_worker import context_of
from qcstage.pipeline.network.radars import Radars, Scanned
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
from qcstage.volume.assumptions import WET_SETTINGS, assumptions_of, blockage_settings, pure_rain_settings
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


@dataclass(frozen=True)
class _Compared:
    """What a volume's row holds."""

    parts: int
    cells: dict[str, str]
    """By neighbour, as JSON, which takes a tenth of the memory of lists."""


class Comparison:
    def __init__(self, radars: Radars, workers: Workers, tell: Callable[[str, str], None]) -> None:
        self._radars, self._profiles, self._workers, self._tell = radars, radars.profiles, workers, tell
        self._held: dict[Scanned, _Read | None] = {}
        self._rows: dict[tuple[int, int], _Compared] = {}
        """By radar and time, for the day in hand."""
        self._maps: dict[int, Mapping[str, Any]] = {}

    def of_day(self, pairs: Sequence[Pair], advance: Callable[[], None]) -> None:
        """``pairs`` are in the order of time. Those that both stores have already are passed over."""
        self._rows, times_s = {}, [volume.part.start_s for pair in pairs for volume in pair]
        for radar in {volume.radar for pair in pairs for volume in pair}:
            stored = self._radars.with_store(radar, partial(_stored, start_s=min(times_s) - 1, end_s=max(times_s) + 1))
            self._rows |= {(radar, time_s): row for time_s, row in (stored or {}).items()}
        self._maps.clear()
        new = [pair for pair in pairs if not (self._has(*pair) and self._has(*pair[::-1]))]
        for _ in range(len(pairs) - len(new)):
            advance()
        uses = Counter(volume for pair in new for volume in pair)
        for start in range(0, len(new), _PAIRS_A_ROUND):
            some = new[start : start + _PAIRS_A_ROUND]
            live = [pair for pair in some if not any(volume.radar in self._radars.out for volume in pair)]
            self._read({volume for pair in live for volume in pair} - self._held.keys())
            self._compare(live)
            uses.subtract(volume for pair in some for volume in pair)
            self._held = {volume: read for volume, read in self._held.items() if uses[volume]}
            for _ in some:
                advance()

    def _has(self, volume: Scanned, other: Scanned) -> bool:
        row = self._rows.get((volume.radar, whole_s(volume.part.start_s)))
        # A volume that has since got more of its parts is compared again.
        return bool(row and row.parts >= len(volume.group.paths) and self._name(other) in row.cells)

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
            self._radars.with_store(radar, partial(_record, rows=list(rows.values())))

    def _with_cells(self, volume: Scanned, other: Scanned, cells: Cells) -> Evidence:
        key, read = (volume.radar, whole_s(volume.part.start_s)), self._held[volume]
        assert read
        before = self._rows[key].cells if key in self._rows else {}
        self._rows[key] = row = _Compared(len(volume.group.paths), before | {self._name(other): json.dumps(cells)})
        by_name = {name: json.loads(text) for name, text in row.cells.items()}
        data = {"parts": row.parts, "wet": read.side is None, "cells": by_name}
        return Evidence(volume.part.start_s, "", data, "network", read.settings)


def _stored(history: History, start_s: float, end_s: float) -> dict[int, _Compared]:
    """By time. Evidence that is rejected was compared all the same."""
    profile = history.profile.model_copy(update={"rejections": []})
    rows = history_of(profile, history.ledger).evidence(history.source("network"), start_s, end_s)
    return {
        whole_s(row.time_s): _Compared(
            row.data["parts"], {name: json.dumps(cells) for name, cells in row.data["cells"].items()}
        )
        for row in rows
        if row.key != SOLUTION and (_knows_its_obstacles(row) or not profile.table("blockage"))
    }


def _knows_its_obstacles(row: Evidence) -> bool:
    """A row from before version 0.7 does not."""
    return "blockage.sectors" in row.settings


def _record(history: History, rows: Sequence[Evidence]) -> None:
    history.ledger.commit(rows)


def _read(asked: _ToRead) -> _Read:
    profile = asked.profile
    with open_volume(asked.volume.group.paths) as opened:
        require_measured_fields(opened.volume)
        analysis = analyse(settle_facts(opened.volume, profile), profile, asked.prior)
        if lack := analysis.fields.lack("dbz"):
            raise FileError(f"{analysis.volume.label}: has {lack}; name it under [fields] in {profile.origin.label}")
        analysis = for_sources(analysis, profile, asked.prior.maps)
        names = WET_SETTINGS | pure_rain_settings(analysis.freezing) | blockage_settings(analysis, profile)
        settings = json.dumps(assumptions_of(names, analysis, profile))
        if analysis.is_wet:
            return _Read(None, settings)
        try:
            side = Side(analysis, "equal")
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
