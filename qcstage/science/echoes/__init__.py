"""Telling precipitation from all other echo."""
