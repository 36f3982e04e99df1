"""A site's evidence, in one SQLite file. It keeps a rollback journal, since WAL fails on network mounts."""

import hashlib
import json
import sqlite3
import zlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from qcstage.common.days import whole_s
from qcstage.errors import FileError, ProfileError, cause_of
from qcstage.profile import Profile
from qcstage.profile.site import SiteTable
from qcstage.science.geometry import SAME_SITE_M, distance_m
from qcstage.sources.evidence import Evidence, is_legacy

# Design: the letters QCST, which mark an SQLite file as a store.
APPLICATION_ID = 0x51435354

# Design: a run waits this long for a store that another run has locked.
_WAIT_S = 10.0

MIGRATIONS: list[tuple[str, ...]] = [
    (
        f"PRAGMA application_id = {APPLICATION_ID}",
        "CREATE TABLE site (name TEXT NOT NULL, latitude_deg REAL, longitude_deg REAL)",
        """CREATE TABLE evidence (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            source TEXT NOT NULL, settings TEXT NOT NULL, time_s INTEGER NOT NULL, key TEXT NOT NULL,
            data TEXT NOT NULL,
            UNIQUE (source, settings, time_s, key))""",
        # A cache. A row holds only while its stamp is that of the evidence and the profile.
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
]


_WITHIN = "FROM evidence WHERE source = ? AND time_s >= ? AND time_s < ?"


_DIGEST_MARK = "#"


@lru_cache(maxsize=64)
def _digest(settings: str) -> str:
    return settings if is_legacy(settings) else _DIGEST_MARK + hashlib.sha256(settings.encode()).hexdigest()[:12]


class StoreUnavailableError(FileError):
    """Locked, damaged or out of reach. A volume still goes out."""


@dataclass(frozen=True)
class Summary:
    name: str
    start_s: float
    end_s: float
    stamp: str
    data: str


class Store:
    def __init__(self, path: Path, site: SiteTable, *, writable: bool) -> None:
        """A store that is only read is never made or changed."""
        self.path, self.writable = path, writable
        self._texts: dict[str, str] = {}
        with self._guarded():
            if writable:
                path.parent.mkdir(parents=True, exist_ok=True)
            target = path if writable or path.exists() else ":memory:"
            self._database = sqlite3.connect(target, timeout=_WAIT_S, isolation_level=None)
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
        except (sqlite3.Error, OSError, json.JSONDecodeError) as error:
            cause = cause_of(error)
            cure = (
                "free it, and run observe on the volumes missed"
                if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)
                else "check the file and its disk, or restore it from a backup"
            )
            raise StoreUnavailableError(f"{self.path}: the store can't be used: {cause}; {cure}") from error

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._database.execute("BEGIN IMMEDIATE")
        with self._database:
            yield

    def _version(self) -> int:
        version, owner, tables = self._database.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_user_version, pragma_application_id"
        ).fetchone()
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
                on_disk, self._database = self._database, sqlite3.connect(":memory:", isolation_level=None)
                on_disk.backup(self._database)
                on_disk.close()
            with self._transaction():
                self._migrate(site)
        name, *there = self._database.execute("SELECT * FROM site").fetchone() or (site.name, None, None)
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

    def _rows(self, query: str, *arguments: object) -> list[Any]:
        with self._guarded():
            return self._database.execute(query, arguments).fetchall()

    def record(
        self,
        evidence: Sequence[Evidence],
        summaries: Sequence[Summary] = (),
        dropped: Sequence[Evidence] = (),
        *,
        wait: bool = True,
    ) -> None:
        """All or nothing. A measurement that is there already is kept, unless it now reads differently."""
        rows = [
            (
                each.source,
                _digest(each.settings),
                whole_s(each.time_s),
                each.key,
                json.dumps(each.data, separators=(",", ":")),
            )
            for each in evidence
        ]
        if not (rows or summaries):
            return
        self._rows(f"PRAGMA busy_timeout = {round(1000 * _WAIT_S) if wait else 0}")
        texts = {(_digest(text), text) for text in {each.settings for each in evidence} if _digest(text) != text}
        with self._guarded(), self._transaction():
            self._database.executemany(
                "DELETE FROM evidence WHERE source = ? AND settings = ? AND time_s = ? AND key = ?",
                [(each.source, _digest(each.settings), *each.identity) for each in dropped],
            )
            self._database.executemany("INSERT OR IGNORE INTO assumptions VALUES (?, ?)", texts)
            self._database.executemany(
                "INSERT OR REPLACE INTO evidence (source, settings, time_s, key, data) SELECT ?1, ?2, ?3, ?4, ?5 "
                "WHERE NOT EXISTS (SELECT 1 FROM evidence "
                "WHERE source = ?1 AND settings = ?2 AND time_s = ?3 AND key = ?4 AND data = ?5)",
                rows,
            )
            self._database.executemany(
                "INSERT OR REPLACE INTO summaries VALUES (?, ?, ?, ?, ?)",
                [(each.name, each.start_s, each.end_s, each.stamp, each.data) for each in summaries],
            )

    def _text_of(self, settings: str) -> str:
        if settings.startswith(_DIGEST_MARK) and settings not in self._texts:
            self._texts[settings] = self._rows("SELECT text FROM assumptions WHERE digest = ?", settings)[0][0]
        return self._texts.get(settings, settings)

    def evidence(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        """Under all settings, in the order in which it was recorded."""
        rows = self._rows(f"SELECT time_s, key, settings, data {_WITHIN} ORDER BY id", source, start_s, end_s)
        with self._guarded():
            found = json.loads(f"[{','.join(row[3] for row in rows)}]")
        return [
            Evidence(row[0], row[1], data, source, self._text_of(row[2]))
            for row, data in zip(rows, found, strict=False)
        ]

    def census(self, source: str, start_s: float, end_s: float) -> dict[str, tuple[int, int]]:
        """By settings, the number of rows in a span and their highest id. It changes whenever the evidence does."""
        rows = self._rows(f"SELECT settings, count(*), max(id) {_WITHIN} GROUP BY +settings", source, start_s, end_s)
        return {self._text_of(settings): (count, last) for settings, count, last in rows}

    def edge_s(self, source: str, start_s: float, end_s: float, *, latest: bool) -> float | None:
        """The time of the earliest or latest evidence in a span."""
        query = f"SELECT time_s {_WITHIN} ORDER BY time_s {'DESC' if latest else ''} LIMIT 1"
        return next((float(row[0]) for row in self._rows(query, source, start_s, end_s)), None)

    def summary(self, name: str, start_s: float, end_s: float, stamp: str) -> Any:
        query = "SELECT data FROM summaries WHERE name = ? AND start_s = ? AND end_s = ? AND stamp = ?"
        with self._guarded():
            return next((json.loads(row[0]) for row in self._rows(query, name, start_s, end_s, stamp)), None)


class Ledger:
    """Reads see the evidence in hand as if it were stored. Nothing is written until ``commit``."""

    def __init__(self, store: Store | None, in_hand: Sequence[Evidence] = ()) -> None:
        self._store, self._in_hand = store, list(in_hand)
        self._summaries: dict[tuple[str, float, float], Summary] = {}
        self._by_source: dict[str, list[Evidence]] = defaultdict(list)
        for each in sorted(in_hand, key=_second_of):
            self._by_source[each.source].append(each)

    def _held(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        held = self._by_source[source]
        return held[bisect_left(held, start_s, key=_second_of) : bisect_left(held, end_s, key=_second_of)]

    def evidence(self, source: str, start_s: float, end_s: float) -> list[Evidence]:
        """Under all settings. Of two rows of one measurement, the newer comes later."""
        stored = self._store.evidence(source, start_s, end_s) if self._store else []
        # As the store would give it back, so that results don't depend on where the evidence is.
        held = self._held(source, start_s, end_s)
        return stored + [
            Evidence(*each.identity, json.loads(json.dumps(each.data)), source, each.settings) for each in held
        ]

    def census(self, source: str, start_s: float, end_s: float) -> dict[str, tuple[int, int] | None]:
        """The settings that occur in a span, with a stamp of their rows. Evidence in hand has none."""
        stored = self._store.census(source, start_s, end_s) if self._store else {}
        return {**stored, **dict.fromkeys(each.settings for each in self._held(source, start_s, end_s))}

    def edge_s(self, source: str, start_s: float, end_s: float, *, latest: bool) -> float | None:
        held = self._held(source, start_s, end_s)
        times_s = [float(_second_of(each)) for each in held[:1] + held[-1:]]
        if self._store and (stored_s := self._store.edge_s(source, start_s, end_s, latest=latest)) is not None:
            times_s.append(stored_s)
        return (max if latest else min)(times_s, default=None)

    def cached(self, name: str, span_s: tuple[float, float], stamp: str | None, make: Callable[[], Any]) -> Any:
        """What ``make`` gives, from the store while the stamp is the same. Without a stamp it is made anew."""
        if self._store is None or stamp is None:
            return make()
        if (found := self.kept(name, span_s, stamp)) is None:
            self.keep(name, span_s, stamp, found := make())
        return found

    def kept(self, name: str, span_s: tuple[float, float], stamp: str) -> Any:
        """None unless it was kept under this stamp."""
        if (made := self._summaries.get((name, *span_s))) and made.stamp == stamp:
            return json.loads(made.data)
        return self._store.summary(name, *span_s, stamp) if self._store else None

    def keep(self, name: str, span_s: tuple[float, float], stamp: str, data: Any) -> None:
        self._summaries[name, *span_s] = Summary(name, *span_s, stamp, json.dumps(data))

    def exchange(self, old: Sequence[Evidence], new: Sequence[Evidence]) -> None:
        """At once, and in one transaction."""
        if self._store and self._store.writable:
            self._store.record(new, dropped=old)

    def commit(self, more: Sequence[Evidence] = (), *, wait: bool = True) -> None:
        if self._store and self._store.writable:
            self._store.record([*self._in_hand, *more], list(self._summaries.values()), wait=wait)
            self._in_hand.clear()
            self._by_source.clear()
            self._summaries.clear()


def _second_of(evidence: Evidence) -> int:
    return whole_s(evidence.time_s)


@contextmanager
def open_ledger(profile: Profile, in_hand: Sequence[Evidence] = (), *, writable: bool) -> Iterator[Ledger]:
    path = profile.store_path
    store = Store(path, profile.site, writable=writable) if path else None
    try:
        yield Ledger(store, in_hand)
    except (LookupError, TypeError, ValueError, zlib.error) as error:
        if store is None:
            raise
        # SQLite has no checksums, so damage inside a row shows only when the row is used.
        raise StoreUnavailableError(
            f"{store.path}: the store can't be used: unexpected {type(error).__name__} in its evidence; "
            "restore it from a backup, or if it is whole, report what --debug prints"
        ) from error
    finally:
        if store:
            store.close()
