"""Two radars as equals: their difference on clear paths, for the network and for pairing without a phase."""

from dataclasses import dataclass

import numpy as np

from qcstage.errors import NoEvidenceError
from qcstage.science.geometry import Baseline, beam_height_m
from qcstage.science.pairing.alignment import Alignment
from qcstage.science.pairing.difference import LAYER_M, N_SECTORS, OPEN_SKY_DEG, cells_of, clear_pairs
from qcstage.sources.pairing.matching import BEAMS_A_SWEEP, match
from qcstage.sources.pairing.settings import PairingTable
from qcstage.sources.pairing.side import Side

TOP_M = 9000.0
NO_CLEAR_PATH = "no precipitation that both radars see through a clear path"
Cells = list[list[float]]


@dataclass(frozen=True)
class Compared:
    cells: Cells
    """Our Z less the other's."""
    n_matched: int
    """The pairs of gates in which both radars have an echo, whatever lies on the way."""
    alignment: Alignment


def compare(ours: Side, other: Side, table: PairingTable, *, aligned: bool) -> Compared:
    """Raises ``NoEvidenceError`` if the two share no gates."""
    for side in (ours, other):
        # A radar's weakest echo is judged from the sweeps that were read, which must not depend on which is ours.
        side.read_all()
    pairs, alignment = match(ours, other, table, _top_m(ours, other), aligned=aligned)
    kept, difference_db, is_weakened = clear_pairs(pairs, (not ours.has_phase, not other.has_phase))
    own_deg, other_deg = (
        np.array([each.median_elevation_deg for each in side.sweeps])[beam[kept] // BEAMS_A_SWEEP]
        for side, beam in ((ours, pairs.beam), (other, pairs.reference_beam))
    )
    here, there, range_m = ours.site, other.site, pairs.range_m[kept]
    baseline = Baseline.between(here.latitude_deg, here.longitude_deg, there.latitude_deg, there.longitude_deg)
    turn = np.radians(pairs.azimuth_deg[kept] - baseline.bearing_deg)
    # Seen from the middle between the two, so that either radar would cut the same sectors.
    around = np.arctan2(range_m * np.sin(turn), range_m * np.cos(turn) - baseline.distance_m / 2)
    sector = np.floor(around / (2 * np.pi) * N_SECTORS).astype(int) % N_SECTORS
    heights_m = (
        here.altitude_m + beam_height_m(range_m, own_deg),
        there.altitude_m + beam_height_m(pairs.reference_range_m[kept], other_deg),
    )
    layer = (np.mean(heights_m, axis=0).clip(0) // LAYER_M).astype(int)
    cells = cells_of(
        difference_db[kept], sector, layer, np.minimum(own_deg, other_deg) < OPEN_SKY_DEG, is_weakened[kept]
    )
    return Compared(cells, kept.size, alignment)


def _top_m(one: Side, other: Side) -> float:
    """Snow looks alike to two radars of one band, and to S and C band within 0.3 dB."""
    if one.band == other.band or {one.band, other.band} <= {"S", "C", None}:
        return TOP_M
    if not (tops_m := [side.rain_top_m for side in (one, other) if side.rain_top_m is not None]):
        raise NoEvidenceError(
            f"{one.band} and {other.band} band can be compared only in rain, and the freezing level is only assumed; "
            "set environment.freezing_level_m"
        )
    return min(tops_m)
