"""A volume as a profile reads it: which field is which, its echoes, and their propagation phase."""

from qcstage.scene.scene import Scene

__all__ = ["Scene"]
