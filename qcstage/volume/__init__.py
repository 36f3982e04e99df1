"""The one view of a volume, and what is found in it once for all: fields, echoes, phase and freezing level."""
