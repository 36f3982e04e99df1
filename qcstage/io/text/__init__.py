"""Text files as people save them: encodings, dates, series and flux tables."""
