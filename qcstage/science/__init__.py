"""Plain functions on NumPy arrays. Nothing here knows a file, a profile or a Radar."""
