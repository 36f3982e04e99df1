"""Small pictures of published volumes, of which the store keeps a fixed number."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from zlib_ng import zlib_ng

from qcstage.common.days import Calendar
from qcstage.estimation.store import Store
from qcstage.science.arrays import FloatArray

# Design: each pair is the length of a period in days, and how many of the latest such periods keep a picture.
_PERIODS = ((1, 31), (30, 12), (365, 5))

# Design: a layer's values are stored in this many steps on each side of zero, and one further code means "missing".
_MEASURED_STEPS, _CHANGE_STEPS, _MISSING = 127, 31, -128
# The steps of the measured moments, in dB. The eye sees no finer ones.
_STEP_DB = {"dbz": 1.0, "zdr": 0.2}

Scan = Literal["ppi", "rhi", "vertical"]


@dataclass(frozen=True, eq=False)
class Raster:
    """One sweep on a grid of pixels, whose first row is the top one. The layers are by role, with NaN for no echo."""

    scan: Scan
    angle_deg: float
    """The elevation, or the azimuth of an RHI."""
    x_limits: tuple[float, float]
    y_limits: tuple[float, float]
    """Both are in km, but for the azimuth in degrees along x of a vertical scan."""
    measured: Mapping[str, FloatArray]
    change_db: Mapping[str, FloatArray]
    """Corrected less measured. It is NaN also where the echo was removed."""

    def packed(self) -> bytes:
        """A line of JSON, and then a byte for each pixel of each layer. Later releases must be able to read it."""
        steps_db, layers = {}, []
        for role, measured in self.measured.items():
            change_db = self.change_db[role]
            most_db = float(np.abs(change_db).max(initial=0, where=np.isfinite(change_db)))
            steps_db[role] = _STEP_DB[role], (round(most_db, 2) or 1) / _CHANGE_STEPS
            for values, step_db in zip((measured, change_db), steps_db[role], strict=True):
                codes = np.rint(values / step_db).clip(-_MEASURED_STEPS, _MEASURED_STEPS)
                layers.append(np.where(np.isnan(codes), _MISSING, codes).astype(np.int8))
        header = [self.scan, self.angle_deg, self.x_limits, self.y_limits, layers[0].shape, steps_db]
        return zlib_ng.compress(json.dumps(header).encode() + b"\n" + np.array(layers).tobytes())

    @classmethod
    def unpacked(cls, packed: bytes) -> "Raster":
        """Raises ``ValueError`` for damaged bytes."""
        try:
            header, _, pixels = zlib_ng.decompress(packed).partition(b"\n")
        except zlib_ng.error as error:  # type: ignore[misc]  # Its stub does not say that it is an exception.
            raise ValueError("the picture is damaged") from error
        scan, angle_deg, x_limits, y_limits, shape, steps_db = json.loads(header)
        codes = np.frombuffer(pixels, np.int8).reshape(len(steps_db), 2, *shape)
        values = np.where(codes == _MISSING, np.nan, codes) * np.reshape(list(steps_db.values()), (-1, 2, 1, 1))
        measured, change_db = (dict(zip(steps_db, values[:, layer], strict=True)) for layer in (0, 1))
        return cls(scan, angle_deg, tuple(x_limits), tuple(y_limits), measured, change_db)


@dataclass(frozen=True)
class Thumbnail:
    time_s: int
    score: int
    """How much echo the volume shows. It rests on the measured fields, so a second run gives the same."""
    raster: bytes


def worth_keeping(scores: Mapping[int, int], calendar: Calendar) -> set[int]:
    """Of some volumes' scores by time, the time of the best in each of the latest periods.

    A picture that is dropped could never be chosen again, so the order in which they come does not matter.
    """
    kept, rising = set[int](), sorted(scores, key=lambda time_s: (scores[time_s], time_s))
    for days, count in _PERIODS:
        best = {calendar.day_of(time_s) // days: time_s for time_s in rising}
        kept.update(best[period] for period in sorted(best)[-count:])
    return kept


def keep_thumbnails(store: Store, thumbnails: Sequence[Thumbnail], calendar: Calendar) -> None:
    """A volume that was corrected again loses its earlier picture. Most volumes cause no write."""
    rows = {thumbnail.time_s: (thumbnail.score, thumbnail.raster) for thumbnail in thumbnails}
    if rows:
        store.put_thumbnails(rows, lambda scores: worth_keeping(scores, calendar))
