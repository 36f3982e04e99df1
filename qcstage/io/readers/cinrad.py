"""What the readers of China's formats share: cuts, gates, names and the clock."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np

from qcstage.io.limits import MAX_DECOMPRESSED_BYTES, MAX_SWEEPS, MalformedError, check_limit, check_shape
from qcstage.io.readers.scans import Geometry, Stored, finest_axis_m, gates_on_axis
from qcstage.science.arrays import FloatArray, IntArray, within
from qcstage.volume.moments import describe
from qcstage.volume.packing import Packing

# Standard: Beijing time is this far ahead of UTC, in the whole country and all year.
BEIJING_AHEAD_S = 8 * 3600.0

# Standard: the usual scan pattern, VCP 21, takes this long.
USUAL_VOLUME_S = 360.0

# Standard: the states of a ray that starts or ends a cut, a volume or an RHI.
_STARTS, _ENDS, _ENDS_VOLUME = (0, 3, 5), (2, 4, 6), 4

# Standard: the codes of a gate that is below the threshold, and of one that is range-folded.
_NO_ECHO, _FOLDED = 0, 1

# Judgement: a header that gives a shorter or a longer gate is damaged.
_GATE_LIMITS_M = (5, 5000)

# Judgement: a number outside these limits is a placeholder, or in another unit.
_NYQUIST_LIMITS_M_PER_S, _PRF_LIMITS_HZ, _UNAMBIGUOUS_LIMITS_M = (1, 200), (100, 20_000), (3e4, 1.5e6)


@dataclass(frozen=True, eq=False)
class CodedMoment:
    """Where one moment of one cut lies in the file. A value is (code − ``zero_code``) × ``step``."""

    starts: IntArray
    """For each ray, the place of its first gate, in bytes."""
    n_gates: IntArray
    """For each ray. It is zero where the ray lacks the moment."""
    first_m: float
    """To the middle of the first gate."""
    spacing_m: float
    zero_code: float
    step: float
    gate_bytes: int = 1
    last_flag: int = _FOLDED
    """Codes up to this one are no values."""

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.first_m, self.spacing_m, int(self.n_gates.max()))

    @property
    def packing(self) -> Packing:
        dtype = np.dtype(f"u{self.gate_bytes}")
        return Packing(dtype, self.step, -self.zero_code * self.step, (_FOLDED, _NO_ECHO), undetect=_NO_ECHO)


def content_of(path: Path, least_bytes: int) -> bytes:
    check_limit(path.stat().st_size, MAX_DECOMPRESSED_BYTES, "bytes")
    if len(content := path.read_bytes()) < least_bytes:
        raise MalformedError("it is cut short")
    return content


def text_of(letters: bytes) -> str:
    """Chinese names are in UTF-8 or in GB 18030."""
    letters = letters.partition(b"\0")[0]
    try:
        text = letters.decode()
    except UnicodeDecodeError:
        text = letters.decode("gb18030", "ignore")
    return "".join(filter(str.isprintable, text)).strip()


def cuts_of(states: IntArray, cut_numbers: IntArray) -> list[slice]:
    """The rays of each cut."""
    if not states.size or states[-1] not in _ENDS:
        raise MalformedError("it is cut short")
    starts = np.union1d(0, np.flatnonzero(np.isin(states, _STARTS)))
    check_limit(starts.size, MAX_SWEEPS, "cuts")
    cuts = [slice(first, end) for first, end in pairwise([*starts.tolist(), states.size])]
    for cut in cuts:
        same_in_cut(cut_numbers[cut], "number")
    return cuts


def same_in_cut(values: IntArray, what: str) -> int:
    if (values != values[0]).any():
        raise MalformedError(f"the rays of one cut disagree about its {what}")
    return int(values[0])


def early_end(states: IntArray) -> list[str]:
    """A warning, unless the last ray ends the volume."""
    warning = f"the volume ends early, after {states.size} rays; it may not have arrived whole"
    return [] if states[-1] == _ENDS_VOLUME else [warning]


def check_gate_length(spacing_m: float) -> None:
    if within(spacing_m, *_GATE_LIMITS_M) is None:
        raise MalformedError(f"it declares gates of {spacing_m:g} m")


def pulse_limits(nyquist_m_per_s: float, unambiguous_m: float, prf_hz: float = 0) -> dict[str, float | None]:
    """For ``Scan.parameters``."""
    return {
        "nyquist_velocity": within(nyquist_m_per_s, *_NYQUIST_LIMITS_M_PER_S),
        "unambiguous_range": within(unambiguous_m, *_UNAMBIGUOUS_LIMITS_M),
        "prt": 1 / prf_hz if within(prf_hz, *_PRF_LIMITS_HZ) else None,
    }


def on_one_axis(content: bytes, moments: Mapping[str, CodedMoment]) -> tuple[FloatArray, dict[str, Stored]]:
    """The ranges of a cut's finest moment, and all its moments on them."""
    for moment in moments.values():
        check_gate_length(moment.spacing_m)
    axis_m = finest_axis_m([moment.geometry for moment in moments.values()])
    check_shape(next(iter(moments.values())).starts.size, axis_m.size)
    return axis_m, {
        name: Stored(moment.packing, describe(name), partial(_codes, content, moment, axis_m))
        for name, moment in moments.items()
    }


def _codes(content: bytes, moment: CodedMoment, axis_m: FloatArray) -> IntArray:
    # One more gate, which is empty, stands for those that the moment lacks.
    codes = np.zeros((moment.starts.size, moment.geometry.n_gates + 1), moment.packing.dtype)
    for ray in np.flatnonzero(moment.n_gates):
        count = moment.n_gates[ray]
        codes[ray, :count] = np.frombuffer(content, f"<u{moment.gate_bytes}", count, moment.starts[ray])
    codes[(codes > _FOLDED) & (codes <= moment.last_flag)] = _FOLDED
    return codes.take(gates_on_axis(moment.geometry, axis_m), axis=1)


def layout(size_bytes: int, **fields: tuple[int, str]) -> np.dtype[np.void]:
    """A little-endian structure, from the place and the type of each field that we use."""
    places, kinds = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "formats": [f"<{kind}" for kind in kinds], "offsets": places, "itemsize": size_bytes}
    )
