"""From a first file to a working profile."""
