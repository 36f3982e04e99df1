"""A site's evidence, in one SQLite file. It keeps a rollback journal, since WAL fails on network mounts."""

import hashlib
import json
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from zlib_ng import zlib_ng

from qcstage.common.columns import pack_column, unpack_column
from qcstage.common.days import DAY_S
from qcstage.common.waits import Wait
from qcstage.errors import FileError, ProfileError, cause_of
from qcstage.profile.site import SiteTable
from qcstage.registry import SOURCES
from qcstage.science.geometry import SAME_SITE_M, distance_m
from qcstage.sources.base import Source
from qcstage.sources.evidence import Evidence, is_legacy

# Design: the letters QCST, which mark an SQLite file as a store.
APPLICATION_ID = 0x51435354

# Design: a run waits this long for a store that another run has locked, in tries of this length.
_WAIT_S, _TRY_S = 10.0, 0.1

# Design: a day is often read by the hour, so this many folds stay unpacked.
_UNPACKED_FOLDS = 2

# Design: this much free space is left in the file, since the next rainy day will use it again.
_SPARE_BYTES = 32 << 20

MIGRATIONS: list[tuple[str, ...]] = [
    (
        f"PRAGMA application_id = {APPLICATION_ID}",
        "CREATE TABLE site (name TEXT NOT NULL, latitude_deg REAL, longitude_deg REAL)",
        """CREATE TABLE evidence (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            source TEXT NOT NULL, settings TEXT NOT NULL, time_s INTEGER NOT NULL, key TEXT NOT NULL,
            data TEXT NOT NULL,
            UNIQUE (source, settings, time_s, key))""",
        # A cache. A row holds only under its stamp, and some rows name further conditions in their data.
        """CREATE TABLE summaries (
            name TEXT NOT NULL, start_s REAL NOT NULL, end_s REAL NOT NULL,
            stamp TEXT NOT NULL, data TEXT NOT NULL,
            PRIMARY KEY (name, start_s, end_s))""",
    ),
    (
        # What evidence rests on is long and seldom changes, so `evidence.settings` holds only its digest.
        "CREATE TABLE assumptions (digest TEXT PRIMARY KEY, text TEXT NOT NULL) WITHOUT ROWID",
        "CREATE INDEX evidence_by_time ON evidence (source, time_s, settings)",
    ),
    (
        # A finished day's rows of one source. They are less than a day apart.
        """CREATE TABLE folds (
            source TEXT NOT NULL, first_s INTEGER NOT NULL, last_s INTEGER NOT NULL, last_id INTEGER NOT NULL UNIQUE,
            census TEXT NOT NULL, rows BLOB NOT NULL)""",
        # It holds the census, so that counting a year's rows reads none of them.
        "CREATE INDEX folds_by_time ON folds (source, first_s, last_s, last_id, census)",
    ),
]

# Each takes a source, a start and an end. A query reads both tables at once, since another run may fold meanwhile.
_LOOSE = "FROM evidence WHERE source = ?1 AND time_s >= ?2 AND time_s < ?3"
_FOLDS = f"FROM folds WHERE source = ?1 AND first_s > ?2 - {DAY_S} AND first_s < ?3 AND last_s >= ?2"
_FOLDS_INSIDE = "FROM folds WHERE source = ?1 AND first_s >= ?2 AND first_s < ?3 AND last_s < ?3"

_DIGEST_MARK = "#"

# A picture is a summary whose span is its volume's time, and whose stamp is its score. Older releases pass it by.
_THUMBNAIL = "thumbnail"


@lru_cache(maxsize=64)
def digest_of(settings: str) -> str:
    return settings if is_legacy(settings) else _DIGEST_MARK + hashlib.sha256(settings.encode()).hexdigest()[:12]


class StoreUnavailableError(FileError):
    """Locked, damaged or out of reach. A volume still goes out."""


class StoreLockedError(StoreUnavailableError):
    """Another run is using it."""


@dataclass(frozen=True)
class Summary:
    key: tuple[str, float, float]
    """Its name, and the start and the end of its span."""
    stamp: str
    data: Any


Census = dict[str, tuple[int, int]]
"""By settings, the number of rows that were recorded and their highest id. Folding does not change it."""

Numbered = dict[int, Evidence]
"""By id, which rises with each row that is recorded."""


@dataclass(frozen=True)
class Fold:
    """One source's day as it will be stored, and what it takes the place of."""

    source: str
    span_s: tuple[float, float]
    census: Census
    times_s: tuple[int, int]
    rows: bytes


class Store:
    def __init__(self, path: Path, site: SiteTable, *, writable: bool) -> None:
        """A store that is only read is never made or changed."""
        self.path, self.writable = path, writable
        self._texts: dict[str, str] = {}
        self._unpacked = lru_cache(_UNPACKED_FOLDS)(self._unpack)
        with self._guarded():
            if writable:
                path.parent.mkdir(parents=True, exist_ok=True)
            target = path if writable or path.exists() else ":memory:"
            self._database = sqlite3.connect(target, timeout=_TRY_S, isolation_level=None)
        try:
            with self._guarded():
                self._open(site)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, json.JSONDecodeError, zlib_ng.error) as error:  # type: ignore[misc]
            fault = f"{self.path}: the store can't be used: {cause_of(error)}"
            if _is_locked(error):
                raise StoreLockedError(f"{fault}; free it, and run observe on the volumes missed") from error
            raise StoreUnavailableError(f"{fault}; check the file and its disk, or restore it from a backup") from error

    def _rows(self, query: str, *arguments: object, wait: bool = True) -> list[Any]:
        waited = None
        with self._guarded():
            while True:
                try:
                    return self._database.execute(query, arguments).fetchall()
                except sqlite3.OperationalError as error:
                    waited = waited or Wait(f"{self.path}: waiting for another program, which has locked the store")
                    if not (wait and _is_locked(error) and waited.elapsed_s < _WAIT_S):
                        raise
                    waited.tell_if_long()

    @contextmanager
    def _transaction(self, *, wait: bool = True) -> Iterator[None]:
        self._rows("BEGIN IMMEDIATE", wait=wait)
        with self._guarded(), self._database:
            yield
            self._rows("COMMIT", wait=wait)

    def _version(self) -> int:
        ((version, owner, tables),) = self._rows(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_user_version, pragma_application_id"
        )
        if tables and owner != APPLICATION_ID:
            raise ProfileError(f"{self.path}: is another program's database; give store.path a file of its own")
        if version > len(MIGRATIONS):
            raise FileError(
                f"{self.path}: has the newer store format {version}, not {len(MIGRATIONS)}; upgrade qcstage"
            )
        return int(version)

    def _open(self, site: SiteTable) -> None:
        if self._version() < len(MIGRATIONS):
            if not self.writable:
                # An empty name gives a temporary file, since the store may be too large for the memory.
                on_disk, self._database = self._database, sqlite3.connect("", isolation_level=None)
                on_disk.backup(self._database)
                on_disk.close()
            with self._transaction():
                self._migrate(site)
        name, *there = next(iter(self._rows("SELECT * FROM site")), (site.name, None, None))
        places_deg: list[Any] = [*there, site.latitude, site.longitude]
        elsewhere = None not in places_deg and distance_m(*places_deg) > SAME_SITE_M
        if name != site.name or elsewhere:
            whose = f"{name} at {there[0]}, {there[1]}" if elsewhere else name
            cure = "give store.path a file of its own, or correct [site]"
            raise ProfileError(f"{self.path}: is the store of another site, {whose}; {cure}")

    def _migrate(self, site: SiteTable) -> None:
        # Read again under the lock: another process may have been first.
        version = self._version()
        for statements in MIGRATIONS[version:]:
            for statement in statements:
                self._database.execute(statement)
        if not version:
            self._database.execute("INSERT INTO site VALUES (?, ?, ?)", (site.name, site.latitude, site.longitude))
        self._database.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")

    def record(self, evidence: Sequence[Evidence], summaries: Sequence[Summary] = (), *, wait: bool = True) -> None:
        """All or nothing. A measurement that is there already is kept, unless it now reads differently."""
        rows = [(row.source, digest_of(row.settings), *row.identity, _as_json(row.data)) for row in evidence]
        if not (rows or summaries):
            return
        texts = {(digest_of(text), text) for text in {row.settings for row in evidence} if digest_of(text) != text}
        packed = [
            (*summary.key, summary.stamp, zlib_ng.compress(_as_json(summary.data).encode())) for summary in summaries
        ]
        with self._transaction(wait=wait):
            self._database.executemany("INSERT OR IGNORE INTO assumptions VALUES (?, ?)", texts)
            self._database.executemany(
                "INSERT OR REPLACE INTO evidence (source, settings, time_s, key, data) SELECT ?1, ?2, ?3, ?4, ?5 "
                "WHERE NOT EXISTS (SELECT 1 FROM evidence "
                "WHERE source = ?1 AND settings = ?2 AND time_s = ?3 AND key = ?4 AND data = ?5)",
                rows,
            )
            self._database.executemany("INSERT OR REPLACE INTO summaries VALUES (?, ?, ?, ?, ?)", packed)

    def _text_of(self, settings: str) -> str:
        if settings.startswith(_DIGEST_MARK) and settings not in self._texts:
            self._texts[settings] = self._rows("SELECT text FROM assumptions WHERE digest = ?", settings)[0][0]
        return self._texts.get(settings, settings)

    def evidence(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        """Under all settings, in the order in which it was recorded."""
        return list(self._numbered(source, start_s, end_s, _FOLDS).values())

    def _numbered(self, source: str, start_s: float, end_s: float, folds: str) -> Numbered:
        query = f"SELECT id, time_s, key, settings, data {_LOOSE} UNION ALL SELECT 0, 0, '', '', rows {folds}"
        rows: Numbered = {}
        with self._guarded():
            for number, time_s, key, settings, data in self._rows(query, source, start_s, end_s):
                if number:
                    rows[number] = Evidence(time_s, key, json.loads(data), source, self._text_of(settings))
                else:
                    rows |= self._unpacked(source, data)
        # A row that was recorded again takes the place of the one in a fold.
        latest = {(row.settings, row.time_s, row.key): number for number, row in sorted(rows.items())}
        return {number: rows[number] for number in sorted(latest.values()) if start_s <= rows[number].time_s < end_s}

    def _unpack(self, source: str, packed: bytes) -> Numbered:
        columns = json.loads(zlib_ng.decompress(packed))
        numbers, times_s = (np.cumsum(unpack_column(columns[name])).tolist() for name in ("id", "time_s"))
        data, settings = _kind_of(source).unpacked_day(columns["data"]), list(map(self._text_of, columns["settings"]))
        rows = zip(numbers, times_s, unpack_column(columns["key"]), data, unpack_column(columns["under"]), strict=True)
        return {number: Evidence(time_s, key, own, source, settings[under]) for number, time_s, key, own, under in rows}

    def census(self, source: str, start_s: float, end_s: float) -> Census:
        """It changes whenever the evidence does. A fold that the span cuts counts as a whole."""
        return {
            self._text_of(digest): counts for digest, counts in self._census(source, start_s, end_s, _FOLDS).items()
        }

    def _census(self, source: str, start_s: float, end_s: float, folds: str) -> Census:
        query = f"SELECT settings, count(*), max(id) {_LOOSE} GROUP BY +settings UNION ALL SELECT census, 0, 0 {folds}"
        census: Census = {}
        with self._guarded():
            for text, n_loose, last_loose in self._rows(query, source, start_s, end_s):
                for digest, (count, last) in ({text: (n_loose, last_loose)} if n_loose else json.loads(text)).items():
                    before = census.get(digest, (0, 0))
                    census[digest] = before[0] + count, max(before[1], last)
        return census

    def edge_s(self, source: str, start_s: float, end_s: float, *, latest: bool) -> float | None:
        """The time of the earliest or latest evidence in a span."""
        order, pick = ("DESC", max) if latest else ("", min)
        # Folds may overlap after the start of the day was moved, and then two can hold the edge.
        query = (
            f"SELECT * FROM (SELECT time_s, time_s {_LOOSE} ORDER BY time_s {order} LIMIT 1) UNION ALL "
            f"SELECT * FROM (SELECT first_s, last_s {_FOLDS} ORDER BY first_s {order} LIMIT 2)"
        )
        times_s: list[float] = []
        for first_s, last_s in self._rows(query, source, start_s, end_s):
            if start_s <= (edge_s := last_s if latest else first_s) < end_s:
                times_s.append(edge_s)
            else:
                times_s += (row.time_s for row in self.evidence(source, max(start_s, first_s), min(end_s, last_s + 1)))
        return float(pick(times_s)) if times_s else None

    def latest_loose_s(self, sources: Iterable[str], start_s: float, end_s: float) -> float | None:
        """The time of the latest evidence in a span that is not folded."""
        times_s = [self._rows(f"SELECT max(time_s) {_LOOSE}", source, start_s, end_s)[0][0] for source in sources]
        return max((float(time_s) for time_s in times_s if time_s is not None), default=None)

    def last_id(self) -> int:
        return int(self._rows("SELECT ifnull(max(seq), 0) FROM sqlite_sequence WHERE name = 'evidence'")[0][0])

    def earliest_since_s(self, number: int) -> float | None:
        """No evidence that was recorded after the row of this id is of an earlier time."""
        query = (
            "SELECT min(time_s) FROM (SELECT time_s FROM evidence WHERE id > ?1 "
            "UNION ALL SELECT first_s FROM folds WHERE last_id > ?1)"
        )
        return next((float(time_s) for (time_s,) in self._rows(query, number) if time_s is not None), None)

    def folded(
        self, source: str, span_s: tuple[float, float], merge: Callable[[Numbered], Numbered] | None
    ) -> Fold | None:
        """All of a source's rows of one day, for ``put_folds``. None if all are folded already."""
        # The census is taken first, so that it shows any row that is recorded meanwhile.
        census = self._census(source, *span_s, _FOLDS_INSIDE)
        if self.latest_loose_s([source], *span_s) is None:
            return None
        numbered = self._numbered(source, *span_s, _FOLDS_INSIDE)
        numbered = merge(numbered) if merge else numbered
        numbers = sorted(numbered, key=lambda number: (numbered[number].time_s, number))
        rows = [numbered[number] for number in numbers]
        under = {settings: place for place, settings in enumerate(dict.fromkeys(row.settings for row in rows))}
        times_s = [int(row.time_s) for row in rows]
        columns = {
            "id": pack_column(np.diff(numbers, prepend=0).tolist()),
            "time_s": pack_column(np.diff(times_s, prepend=0).tolist()),
            "key": pack_column([row.key for row in rows]),
            "settings": list(map(digest_of, under)),
            "under": pack_column([under[row.settings] for row in rows]),
            "data": _kind_of(source).packed_day([row.data for row in rows]),
        }
        return Fold(source, span_s, census, (times_s[0], times_s[-1]), zlib_ng.compress(_as_json(columns).encode()))

    def put_folds(self, folds: Sequence[Fold], *, wait: bool) -> None:
        """All or nothing. One whose day has got more rows meanwhile is left for the next run."""
        with self._transaction(wait=wait):
            for fold in folds:
                if fold.census == self._census(fold.source, *fold.span_s, _FOLDS_INSIDE):
                    for rows in (_LOOSE, _FOLDS_INSIDE):
                        self._database.execute(f"DELETE {rows}", (fold.source, *fold.span_s))
                    last_id = max(last for _, last in fold.census.values())
                    self._database.execute(
                        "INSERT INTO folds VALUES (?, ?, ?, ?, ?, ?)",
                        (fold.source, *fold.times_s, last_id, _as_json(fold.census), fold.rows),
                    )

    def shrink(self) -> None:
        """Gives the disk back what a long backlog took before it was folded."""
        ((pages, free, size),) = self._rows("SELECT * FROM pragma_page_count, pragma_freelist_count, pragma_page_size")
        if free > pages - free and free * size > _SPARE_BYTES:
            self._rows("VACUUM", wait=False)

    def summary(self, name: str, start_s: float, end_s: float, stamp: str) -> Any:
        query = "SELECT data FROM summaries WHERE name = ? AND start_s = ? AND end_s = ? AND stamp = ?"
        with self._guarded():
            for (data,) in self._rows(query, name, start_s, end_s, stamp):
                # Before format 3, it was plain text.
                return json.loads(data if isinstance(data, str) else zlib_ng.decompress(data))
        return None

    def thumbnail_scores(self) -> dict[int, int]:
        """By the time of each volume that has a picture."""
        return dict(
            self._rows("SELECT CAST(start_s AS INT), CAST(stamp AS INT) FROM summaries WHERE name = ?", _THUMBNAIL)
        )

    def thumbnail(self, time_s: int) -> bytes | None:
        rows = self._rows("SELECT data FROM summaries WHERE name = ? AND start_s = ?", _THUMBNAIL, time_s)
        return next((data for (data,) in rows), None)

    def put_thumbnails(
        self, new: Mapping[int, tuple[int, bytes]], choose: Callable[[dict[int, int]], set[int]]
    ) -> None:
        """``new`` has scores and pictures by time. Of these and the stored ones, those stay that ``choose`` names."""

        def changes() -> tuple[set[int], set[int]]:
            stored = self.thumbnail_scores()
            kept = choose(stored | {time_s: score for time_s, (score, _) in new.items()})
            return new.keys() & kept, stored.keys() - kept

        if not any(changes()):
            return
        with self._transaction():
            # Again under the lock: another process may have added one.
            added, dropped = changes()
            self._database.executemany(
                "DELETE FROM summaries WHERE name = ? AND start_s = ?", [(_THUMBNAIL, time_s) for time_s in dropped]
            )
            self._database.executemany(
                "INSERT OR REPLACE INTO summaries VALUES (?1, ?2, ?2, ?3, ?4)",
                [(_THUMBNAIL, time_s, *new[time_s]) for time_s in added],
            )


def _is_locked(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)


def _as_json(data: Any) -> str:
    return json.dumps(data, separators=(",", ":"))


def _kind_of(source: str) -> type[Source[Any]]:
    kind: type[Source[Any]] = SOURCES[source].load() if source in SOURCES else Source
    return kind
