"""A site's evidence, in one SQLite file."""
