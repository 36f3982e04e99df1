"""The store's format. Entry n takes a store from version n to n + 1; released entries never change."""

APPLICATION_ID = 0x51435354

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
