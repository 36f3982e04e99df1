"""A site's evidence, in one SQLite file."""

from qcstage.store.database import Store, StoreUnavailableError, Summary

__all__ = ["Store", "StoreUnavailableError", "Summary"]
