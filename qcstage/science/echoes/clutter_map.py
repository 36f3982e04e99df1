"""Where clutter stands in dry weather, and which gates it outweighs when it rains."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qcstage.science.arrays import BoolArray, FloatArray, IntArray, run_starts
from qcstage.science.echoes.cells import Cells, SweepEcho
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.geometry import degree_of

# Design: a map has places of 1° by 1 km, out to this range.
MAP_KM = 300

# Judgement: weaker clutter outweighs no rain that matters.
_LEAST_DBZ = 10.0

# A sweep is dry if echo of that Z which is not clutter fills less than this share of it.
# Judgement: the clutter that passes for rain fills less, and so few showers seldom hit one place twice.
_WET_SHARE = 0.08

# Echo of another class than clutter is learned only where it fills less than this share of 27 km by 27°.
# Judgement: a wind farm is that small. Insects, and rain that stands at a mountain, are not.
_SMALL_SHARE = 0.2

# A place holds clutter if it has an echo in this share of the dry sweeps, and the map needs this many of them.
# Judgement: a wind farm is seen in most sweeps, and a shower or a ship in few.
_LEAST_SHARE, FEWEST_SWEEPS = 0.5, 6

# A gate at such a place is clutter if it is at most this much above the usual peak there, and this much above the rain
# around it. With no rain around, it may be at most this much above that peak.
# Judgement: the Z of clutter varies by about 4 dB, and that of rain by about 2 dB from gate to gate.
_ABOVE_USUAL_DB, _ABOVE_RAIN_DB, _ALONE_DB = 8.0, 5.0, 5.0


@dataclass(frozen=True, eq=False)
class DrySums:
    """Of some dry sweeps at one elevation. Each array has a value for each place that had an echo."""

    n_sweeps: int
    places: IntArray
    """In rising order, each the degree of azimuth times ``MAP_KM``, plus the km of range."""
    counts: IntArray
    peaks_dbz: IntArray
    """The sum of each sweep's largest Z, in whole dBZ."""

    @classmethod
    def total(cls, parts: Sequence["DrySums"]) -> "DrySums":
        """Return the sum of several. It is exact, so their order does not matter."""
        places = np.concatenate([part.places for part in parts])
        counts = np.bincount(places, np.concatenate([part.counts for part in parts])).astype(int)
        peaks_dbz = np.bincount(places, np.concatenate([part.peaks_dbz for part in parts])).astype(int)
        seen = np.flatnonzero(counts)
        return cls(sum(part.n_sweeps for part in parts), seen, counts[seen], peaks_dbz[seen])

    def clutter(self) -> tuple[IntArray, IntArray]:
        """Return the places that hold clutter, and its usual peak there in dBZ."""
        often = self.counts >= _LEAST_SHARE * self.n_sweeps
        return self.places[often], np.rint(self.peaks_dbz[often] / self.counts[often]).astype(int)


def places_of(echo: SweepEcho) -> IntArray:
    """Return each gate's place in a map. All gates beyond its end have the last km, in which nothing is learned."""
    km = echo.geometry.range_km.astype(int).clip(0, MAP_KM - 1)
    return np.asarray(echo.gates.per_gate(degree_of(echo.geometry.azimuth_deg) * MAP_KM) + km[echo.gates.gate])


def dry_sums(echo: SweepEcho, classes: IntArray) -> DrySums | None:
    """Return what one sweep shows of the clutter, or None if it is not dry."""
    dbz, places = echo.moments["dbz"], places_of(echo)
    strong = (dbz >= _LEAST_DBZ) & (places % MAP_KM < MAP_KM - 1)
    if np.count_nonzero(strong & (classes != EchoClass.CLUTTER)) > _WET_SHARE * np.prod(echo.gates.shape):
        return None
    if (other := strong & (classes != EchoClass.CLUTTER)).any():
        cells = Cells(echo.gates, echo.geometry)
        filled, seen = (cells.at_tiles(cells.patches(grid)[-1]) for grid in (cells.grid(other), cells.whole))
        strong &= ~other | cells.at_gates(cells.at_cells(filled < _SMALL_SHARE * seen))
    order = np.argsort(places[strong], kind="stable")
    starts = run_starts(places[strong][order])
    peaks_dbz = np.rint(np.maximum.reduceat(dbz[strong][order], starts)).astype(int)
    return DrySums(1, places[strong][order][starts], np.ones(starts.size, int), peaks_dbz)


def outweighed(echo: SweepEcho, is_precipitation: BoolArray, places: IntArray, peaks_dbz: FloatArray) -> BoolArray:
    """Return the gates that pass for precipitation, but whose Z the mapped clutter explains and the rain does not.

    Args:
        echo: Of one sweep.
        is_precipitation: At its gates.
        places: Those that hold clutter at this elevation.
        peaks_dbz: The usual peak of each, with the same offset as the sweep's Z.
    """
    usual_dbz = np.full(360 * MAP_KM, np.nan, np.float32)
    usual_dbz[places] = peaks_dbz
    dbz, usual_dbz = echo.moments["dbz"], usual_dbz[places_of(echo)]
    suspect = is_precipitation & (dbz < usual_dbz + _ABOVE_USUAL_DB)
    if not suspect.any():
        return np.asarray(suspect)
    cells, clean = Cells(echo.gates, echo.geometry), is_precipitation & ~suspect
    rain_dbz = np.full(cells.tiles.size, np.nan, np.float32)
    # The smallest patch that has rain of its own counts.
    for mean_dbz in cells.means(cells.grid(dbz * clean), cells.grid(clean)):
        rain_dbz = np.where(np.isnan(rain_dbz), mean_dbz, rain_dbz)
    rain_dbz = cells.at_gates(cells.at_cells(rain_dbz))
    return np.asarray(
        suspect & np.where(np.isnan(rain_dbz), dbz < usual_dbz + _ALONE_DB, dbz > rain_dbz + _ABOVE_RAIN_DB)
    )
