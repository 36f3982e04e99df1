"""Beam blockage: what the terrain takes from a beam, and what the rain shows of it."""
