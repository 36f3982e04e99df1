"""The names of the quantities that several sources give, and how JSON holds their numbers."""

import base64
import math
import zlib

import numpy as np
from numpy.typing import ArrayLike, NDArray
from zlib_ng import zlib_ng

ZDR_OFFSET = "zdr_offset_db"
Z_OFFSET = "z_offset_db"
Z_CHANGE = "z_change_db"
ALPHA = "alpha_db_per_deg"
RADOME_LOSS = "radome_loss_db"
POINTING = ("azimuth_offset_deg", "elevation_offset_deg")
SQUINT = ("azimuth_h_less_v_deg", "elevation_h_less_v_deg")
GAINS = ("gain_h_db", "gain_v_db")
BEAMWIDTHS = tuple(f"{axis}_beamwidth_{channel}_deg" for channel in "hv" for axis in ("azimuth", "elevation"))
IMAGE_WIDTHS = tuple(name.replace("beamwidth", "width") for name in BEAMWIDTHS)
"""Of the sun's image, which the sun's disc and the antenna's turning make wider than the beam."""
RECOVERY = "recovery_km"
RAIN_RHOHV, SYSTEM_PHASE, SENSITIVITY = "rhohv_in_rain", "system_phase_deg", "sensitivity_dbz"
INTERFERENCE, CENSORED = "interference_share", "censored_share"
MOMENT_LEVELS = (RAIN_RHOHV, SYSTEM_PHASE, SENSITIVITY, INTERFERENCE, CENSORED)

# Design: damaged text must not unpack to more than this and fill the memory.
_MOST_BYTES = 1 << 28


def rounded(value: float | None, digits: int = 4) -> float | None:
    """A plain number for JSON, which has no NaN."""
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None


def pack_integers(numbers: ArrayLike) -> str:
    """Little-endian 32-bit numbers, with all first bytes in front, then deflated and in base 64."""
    planes = np.ravel(numbers).astype("<i4").view("u1").reshape(-1, 4).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()


def unpack_integers(text: str) -> NDArray[np.int32]:
    """Raises ``ValueError`` for damaged text."""
    inflater = zlib_ng.decompressobj()
    try:
        planes = np.frombuffer(inflater.decompress(base64.b64decode(text), _MOST_BYTES), "u1").reshape(4, -1)
    except zlib_ng.error as error:  # type: ignore[misc]  # Its stub does not say that it is an exception.
        raise ValueError("the packed numbers are damaged") from error
    if not inflater.eof:
        raise ValueError("the packed numbers are cut short")
    numbers: NDArray[np.int32] = planes[0].astype(np.int32)
    for place in range(1, 4):
        if planes[place].any():
            numbers |= planes[place].astype(np.int32) << 8 * place
    return numbers


def pack_long_integers(numbers: ArrayLike) -> str:
    """For 64 bits. The sign goes into the lowest bit, so that small numbers leave their higher bytes at zero."""
    signed = np.ravel(numbers).astype("<i8")
    halves = ((signed << 1) ^ (signed >> 63)).view("<i4").reshape(-1, 2).T
    return " ".join(map(pack_integers, halves if halves[1].any() else halves[:1]))


def unpack_long_integers(text: str) -> NDArray[np.int64]:
    """Raises ``ValueError`` for damaged text."""
    low, *high = (unpack_integers(half).view("<u4").astype(np.uint64) for half in text.split(" "))
    codes = low | high[0] << np.uint64(32) if high else low
    return (codes >> np.uint64(1)).astype(np.int64) ^ -(codes & np.uint64(1)).astype(np.int64)
