"""Each pair of simultaneous volumes is compared once. Workers read and compare, and never see a store."""

import json
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from qcstage.common.days import whole_s
from qcstage.common.workers import Workers
from qcstage.errors import FileError, NoEvidenceError, QcstageError
from qcstage.estimation.history import History, history_of
from qcstage.estimation.store import digest_of
from qcstage.io.readers.formats import open_volume
from qcstage.io.text.series import read_series
from qcstage.pipeline.batch_worker import context_of
from qcstage.pipeline.network.radars import Radars, Scanned
from qcstage.pipeline.observation import for_sources
from qcstage.pipeline.prior import level_in_store, load_priors
from qcstage.pipeline.provenance import require_measured_fields
from qcstage.profile import Profile
from qcstage.sources.evidence import Evidence
from qcstage.sources.network import AGAINST, SOLUTION
from qcstage.sources.pairing.gate_pairs import TOP_M, Cells, NoOverlapError, compare
from qcstage.sources.pairing.settings import PairingTable
from qcstage.sources.pairing.side import Side
from qcstage.volume.analysis import analyse
from qcstage.volume.assumptions import WET_SETTINGS, assumptions_of, blockage_settings, pure_rain_settings, series_level
from qcstage.volume.facts import settle_facts
from qcstage.volume.freezing import FREEZING_LEVEL, names_series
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
    series_level: dict[str, float]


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
    against: dict[str, str]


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
        new = [pair for pair in pairs if not self._is_stored(pair)]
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

    def _is_stored(self, pair: Pair) -> bool:
        """The two stores differ if one has gone back to earlier settings, and so to an earlier comparison."""
        one, other = self._cells(*pair), self._cells(*pair[::-1])
        return one is not None and other is not None and one == _flipped(other)

    def _cells(self, volume: Scanned, other: Scanned) -> Cells | None:
        row = self._rows.get((volume.radar, whole_s(volume.part.start_s)))
        # A volume that has since got more of its parts is compared again.
        is_whole = row and row.parts >= len(volume.group.paths)
        return json.loads(row.cells.get(self._name(other), "null")) if row and is_whole else None

    def _name(self, volume: Scanned) -> str:
        return self._profiles[volume.radar].site.name

    def _read(self, volumes: set[Scanned]) -> None:
        def request(volume: Scanned) -> _ToRead:
            profile = self._profiles[volume.radar]
            if volume.radar not in self._maps:
                self._maps[volume.radar] = load_priors(profile, [context_of(volume.part, profile)])[0].maps
                for fault in _file_faults(profile, self._maps[volume.radar]):
                    self._tell("warning", f"{profile.origin.label}: {fault}")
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
            for (volume, neighbour), own in ((asked.pair, cells), (asked.pair[::-1], _flipped(cells))):
                changed[volume.radar][whole_s(volume.part.start_s)] = self._with_cells(volume, neighbour, own)
        for radar, rows in changed.items():
            self._radars.with_store(radar, partial(_record, rows=list(rows.values())))

    def _with_cells(self, volume: Scanned, other: Scanned, cells: Cells) -> Evidence:
        key, name = (volume.radar, whole_s(volume.part.start_s)), self._name(other)
        before, read, theirs = self._rows.get(key, _Compared(0, {}, {})), self._held[volume], self._held[other]
        assert read
        assert theirs
        self._rows[key] = row = _Compared(
            len(volume.group.paths),
            before.cells | {name: json.dumps(cells)},
            before.against | {name: digest_of(theirs.settings)},
        )
        by_name = {name: json.loads(text) for name, text in row.cells.items()}
        data = {"parts": row.parts, "wet": read.side is None, "cells": by_name, AGAINST: row.against}
        return Evidence(volume.part.start_s, "", data | read.series_level, "network", read.settings)


def _flipped(cells: Cells) -> Cells:
    """As the other radar sees them."""
    return [[*cell[:-1], -cell[-1]] for cell in cells]


def _file_faults(profile: Profile, maps: Mapping[str, Any]) -> Iterator[str]:
    """Of the files that a comparison goes by."""
    if isinstance(level := profile.environment.freezing_level_m, str) and names_series(level):
        try:
            read_series(profile.locate(level), FREEZING_LEVEL)
        except FileError as error:
            yield f"its volumes are compared without the freezing levels of {error}"
    if getattr(profile.table("blockage"), "terrain", None) and "terrain" in set(profile.step_sources("blockage")) - set(
        maps
    ):
        yield "its volumes are compared without the terrain, which gives no map; qcstage validate says why"


def _stored(history: History, start_s: float, end_s: float) -> dict[int, _Compared]:
    """By time. Evidence that is rejected was compared all the same."""
    profile = history.profile.model_copy(update={"rejections": []})
    rows = history_of(profile, history.ledger).evidence(history.source("network"), start_s, end_s)
    return {
        whole_s(row.time_s): _Compared(
            row.data["parts"],
            {name: json.dumps(cells) for name, cells in row.data["cells"].items()},
            row.data.get(AGAINST, {}),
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
        rests_on = json.dumps(assumptions_of(names, analysis, profile)), series_level(analysis.freezing, profile)
        if analysis.is_wet or analysis.why_no_evidence:
            return _Read(None, *rests_on)
        try:
            side = Side(analysis, "equal")
        except NoEvidenceError:
            return _Read(None, *rests_on)
        side.detach(TOP_M)
    return _Read(side, *rests_on)


def _compare(asked: _ToCompare) -> Cells | str:
    """A text says why the two can't be compared until a profile changes."""
    one, other = asked.sides
    try:
        return compare(one, other, PairingTable(), aligned=False).cells if one and other else []
    except NoOverlapError:
        return []
    except NoEvidenceError as reason:
        return str(reason)
