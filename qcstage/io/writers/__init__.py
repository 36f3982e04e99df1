"""Corrected volumes as CF/Radial files, and as Radar objects."""
