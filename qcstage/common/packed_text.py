"""Arrays of whole numbers as short text, for JSON in the store and in the provenance."""

import base64
import zlib

import numpy as np
from numpy.typing import ArrayLike, NDArray

_MOST_BYTES = 1 << 28


def pack_integers(numbers: ArrayLike) -> str:
    """Little-endian 32-bit numbers, with all first bytes in front, then deflated and in base 64."""
    planes = np.ravel(numbers).astype("<i4").view("u1").reshape(-1, 4).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()


def unpack_integers(text: str) -> NDArray[np.int32]:
    """Raises ``ValueError`` or ``zlib.error`` for damaged text."""
    inflater = zlib.decompressobj()
    planes = np.frombuffer(inflater.decompress(base64.b64decode(text), _MOST_BYTES), "u1").reshape(4, -1)
    if not inflater.eof:
        raise ValueError("the packed numbers are cut short")
    return np.stack(list(planes), axis=1).view("<i4").reshape(-1)
