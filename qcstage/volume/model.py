"""The one view of a volume that steps and monitors see: always the fields as measured."""

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, Protocol, TypeVar, cast

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, wrap

ALL_RAYS = slice(None)

Angle = TypeVar("Angle", float, str)
"""In degrees. The keys of stored maps are text."""

# Two sweeps that lie this close in elevation and in time are the turns of one split cut.
# Judgement: readings jitter by less, the angles of a scan lie farther apart, and rain changes little in that time.
_TWIN_ELEVATION_DEG, _TWIN_TIME_S = 0.15, 300.0

# Sweeps that lie this close in elevation share a map.
# Judgement: an antenna's reading jitters by less, and a tenth of a degree moves a half blocked beam by about 1 dB.
SAME_ELEVATION_DEG = 0.12

# An RHI moves by more than this in elevation.
# Judgement: the elevation of a PPI, or of an antenna that stands still, jitters by less.
_LEAST_RHI_SPAN_DEG = 1

# A full circle ends within this many steps between rays of its start, and its rays cover more than this angle.
# Judgement: a circle may lack a few rays, and its steps may be uneven.
_CLOSING_STEPS, _LEAST_CIRCLE_DEG = 3, 300

_ATTENUATION_CORRECTED = re.compile(r"atten\w*[ _-]corr|corr\w*[ _](for[ _])?(rain[ _])?atten", re.IGNORECASE)
_NEGATED = re.compile(r"\b(not|no|without|before)\b|uncorr", re.IGNORECASE)


@dataclass(frozen=True)
class Site:
    name: str
    latitude_deg: float
    longitude_deg: float
    altitude_m: float
    mobile: bool = False

    @property
    def is_known(self) -> bool:
        """Readers give NaN for what a file does not say."""
        return math.isfinite(self.latitude_deg + self.longitude_deg + self.altitude_m)


@dataclass(frozen=True)
class Instrument:
    """What is known of the radar. A file's radar constants are in the file's own convention."""

    wavelength_cm: float | None = None
    beamwidth_h_deg: float | None = None
    beamwidth_v_deg: float | None = None
    radar_constant_h_db: float | None = None
    radar_constant_v_db: float | None = None
    bandwidth_mhz: float | None = None
    antenna_gain_db: float | None = None
    gas_attenuation_db_per_km: float | None = None
    receive_loss_db: float | None = None
    """Between the sun and the point that the radar constant refers to."""
    pulse_width_us: float | None = None

    def filled_from(self, other: "Instrument") -> "Instrument":
        return replace(other, **{name: value for name, value in vars(self).items() if value is not None})


@dataclass(frozen=True)
class FieldInfo:
    attributes: Mapping[str, Any]

    def text(self, attribute: str) -> str:
        return str(self.attributes.get(attribute, "")).strip()

    def says_attenuation_corrected(self, name: str) -> bool:
        sentences = f"{name}. {self.text('long_name')}. {self.text('comment')}".split(".")
        return any(_ATTENUATION_CORRECTED.search(sentence) and not _NEGATED.search(sentence) for sentence in sentences)


class Undecoded(Protocol):
    """A sweep of a field, for reading only the gates that hold an echo."""

    def maybe_valid(self) -> BoolArray:
        """True wherever there is a value, and perhaps elsewhere."""

    def at(self, index: IntArray) -> FloatArray:
        """As ``Sweep.read`` gives them, at these places in the flattened sweep."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """Rays that share one range axis. Its kind is told by its angles, never by a label."""

    azimuth_deg: FloatArray
    elevation_deg: FloatArray
    time_s: FloatArray
    """Seconds since 1970, UTC."""
    altitude_m: FloatArray
    range_m: FloatArray
    read: Callable[[str, slice], FloatArray | None]
    """Some rays of a field in float32, NaN where missing. None if the sweep lacks the field."""
    undecoded: Callable[[str], Undecoded | None] | None = None
    """A quicker way, where the reader has one."""
    instrument: Instrument = Instrument()
    """The one home of what the file says of the radar, since the pulse width and its constants differ by sweep."""
    find_unmeasured: Callable[[str], BoolArray | None] | None = None

    # A sweep is known by its place in the volume. Copies of it are made, so its identity means nothing.
    __hash__ = None  # type: ignore[assignment]

    @property
    def shape(self) -> tuple[int, int]:
        return self.azimuth_deg.size, self.range_m.size

    def read_or_missing(self, name: str, rays: slice = ALL_RAYS) -> FloatArray:
        values = self.read(name, rays)
        return self.missing(rays) if values is None else values

    def unmeasured(self, name: str) -> BoolArray | None:
        """Where a field says "no data", as at range-folded gates. None if it does not tell that from "no echo"."""
        return self.find_unmeasured(name) if self.find_unmeasured else None

    def with_reader(self, read: Callable[[str, slice], FloatArray | None]) -> "Sweep":
        """The same rays with another ``read``, and with no tie to their file."""
        return replace(self, read=read, undecoded=None, find_unmeasured=None)

    def nearest_gate(self, range_m: FloatArray) -> IntArray:
        return np.asarray(np.searchsorted(self.range_m, range_m + 500 * self.spacing_km).clip(1) - 1)

    def missing(self, rays: slice = ALL_RAYS) -> FloatArray:
        return np.full((self.time_s[rays].size, self.shape[1]), np.nan, np.float32)

    @cached_property
    def spacing_km(self) -> float:
        return float(np.median(np.diff(self.range_m))) / 1000 if self.range_m.size > 1 else 1.0

    @cached_property
    def start_s(self) -> float:
        return float(self.time_s.min())

    @cached_property
    def median_elevation_deg(self) -> float:
        return float(np.median(self.elevation_deg))

    @property
    def fixed_deg(self) -> float:
        """The angle that stays the same, as measured."""
        return float(np.median(self.azimuth_deg)) if self.is_rhi else self.median_elevation_deg

    @cached_property
    def is_rhi(self) -> bool:
        turned_deg = np.ptp(wrap(self.azimuth_deg - self.azimuth_deg[self.shape[0] // 2]))
        return bool(np.ptp(self.elevation_deg) > max(turned_deg, _LEAST_RHI_SPAN_DEG))

    @cached_property
    def ray_step_deg(self) -> float:
        angle_deg = self.elevation_deg if self.is_rhi else self.azimuth_deg
        return float(np.median(np.abs(wrap(np.diff(angle_deg))))) if angle_deg.size > 1 else 0.0

    @cached_property
    def is_full_circle(self) -> bool:
        closes = abs(wrap(self.azimuth_deg[-1] - self.azimuth_deg[0])) <= _CLOSING_STEPS * self.ray_step_deg
        return bool(closes and not self.is_rhi and self.shape[0] * self.ray_step_deg > _LEAST_CIRCLE_DEG)

    @cached_property
    def north_ray(self) -> int:
        """Whatever must start somewhere in a circle starts here, so that the ray which came first does not matter."""
        if not self.is_full_circle:
            return 0
        clockwise = np.median(wrap(np.diff(self.azimuth_deg))) > 0
        return int(self.azimuth_deg.argmin() if clockwise else self.azimuth_deg.argmax())


@dataclass(frozen=True, eq=False)
class Volume:
    label: str
    """How messages name it."""
    site: Site
    fields: Mapping[str, FieldInfo]
    sweeps: Sequence[Sweep]
    provenance: str | None = None
    """The record of an earlier run, as JSON."""
    warnings: Sequence[str] = ()
    """What its reader found amiss."""
    odim_source: str = ""
    """ODIM's `what/source`, if the volume came from that format."""
    is_one_odim_file: bool = False
    """Then ODIM output is a copy of that file."""
    saved_by_xradar: bool = False
    has_assumed_times: bool = False
    """Whether the file gave one time for all rays, so that theirs may be off by a minute."""
    malfunction: str | None = None
    """What the radar itself says of a fault in this volume, if it marks one."""

    @cached_property
    def start_s(self) -> float:
        return min(sweep.start_s for sweep in self.sweeps)

    @cached_property
    def end_s(self) -> float:
        return max(float(sweep.time_s.max()) for sweep in self.sweeps)

    @cached_property
    def instrument(self) -> Instrument:
        """That of the earliest sweep, with what it lacks from later ones."""
        in_order = sorted(self.sweeps, key=lambda sweep: sweep.start_s)
        return reduce(Instrument.filled_from, (sweep.instrument for sweep in in_order))

    @property
    def angles_deg(self) -> tuple[float, ...]:
        """The fixed angle of each sweep, in rising order."""
        return tuple(sorted(sweep.fixed_deg for sweep in self.sweeps))

    def at(self, latitude_deg: float | None, longitude_deg: float | None, altitude_m: float | None) -> "Volume":
        """The same volume at another position. What is None stays as it is."""
        given = {"latitude_deg": latitude_deg, "longitude_deg": longitude_deg, "altitude_m": altitude_m}
        site = replace(
            self.site, **cast(dict[str, Any], {name: value for name, value in given.items() if value is not None})
        )
        sweeps = (
            self.sweeps
            if altitude_m is None
            else [replace(sweep, altitude_m=np.full(sweep.shape[0], altitude_m)) for sweep in self.sweeps]
        )
        return replace(self, site=site, sweeps=sweeps)


def same_elevation(angles_deg: Iterable[Angle], elevation_deg: float) -> Angle | None:
    """The nearest of some angles, if it counts as this elevation."""
    apart_deg = {angle: abs(float(angle) - elevation_deg) for angle in angles_deg}
    near = (angle for angle in apart_deg if apart_deg[angle] <= SAME_ELEVATION_DEG)
    return min(near, key=apart_deg.__getitem__, default=None)


def twin_of(sweep: Sweep, others: Sequence[Sweep | None]) -> int | None:
    """The place of the sweep at the same angle that is nearest in time. A split cut turns twice at each angle."""
    twins = {
        place: (abs(other.start_s - sweep.start_s), other.start_s)
        for place, other in enumerate(others)
        if other
        and abs(other.median_elevation_deg - sweep.median_elevation_deg) < _TWIN_ELEVATION_DEG
        and abs(other.start_s - sweep.start_s) < _TWIN_TIME_S
        and not (other.is_rhi or sweep.is_rhi)
    }
    return min(twins, key=twins.__getitem__, default=None)


def sweep_slices(first_rays: IntArray, n_rays: int) -> list[slice]:
    """Slices that cover every ray. Sweeps of one ray, as in some vertical scans, are joined."""
    starts = np.unique(np.append(first_rays[(first_rays > 0) & (first_rays < n_rays)], 0)).astype(int)
    single = np.diff(starts, append=n_rays) == 1
    starts = starts[~(single & np.append(False, single[:-1]))]
    return [slice(first, last) for first, last in pairwise([*starts.tolist(), n_rays])]
