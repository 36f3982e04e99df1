"""What an echo can be."""

from enum import IntEnum


class EchoClass(IntEnum):
    """The values of `qc_echo_class`."""

    NO_ECHO = 0
    PRECIPITATION = 1
    CLUTTER = 2
    """The ground, the sea, wind farms and ships."""
    BIOLOGICAL = 3
    """Birds, insects and clear air."""
    INTERFERENCE = 4
    SUN = 5
    NOISE = 6
    SECOND_TRIP = 7
