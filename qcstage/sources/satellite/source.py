"""Each overpass as evidence, and the day's Z offset."""

import math
from collections.abc import Iterator, Sequence, Set
from typing import Any, ClassVar

import numpy as np

from qcstage.common.quantities import Z_OFFSET, rounded
from qcstage.errors import NoEvidenceError, SourceFaultError
from qcstage.io.globs import matches_any
from qcstage.io.text.dates import format_time
from qcstage.science.statistics import weighted_mean
from qcstage.sources.base import Source
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.sources.satellite.gpm import Overpass, SatelliteTable, candidates, read_overpass
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import (
    BEAM_SETTINGS,
    WET_SETTINGS,
    blockage_settings,
    pure_rain_settings,
    radar_settings,
)

# Judgement: the drops, the snow, and the minutes between the two radars differ from one overpass to the next.
_OVERPASS_ERROR_DB = 0.5

# Judgement: an overpass takes about a minute, and the next one comes an orbit later.
_SAME_OVERPASS_S = 600

# Design: the store keeps this many samples for the report's picture.
_PICTURED_SAMPLES = 300


class Satellite(Source[SatelliteTable]):
    name = "satellite"
    waits_for = "overpass"
    title = "an overpass of the GPM satellite"
    table_type = SatelliteTable
    needs = ("dbz",)
    gives = (Z_OFFSET,)
    anchor_rank: ClassVar = {Z_OFFSET: 5}
    usual_gap_days = 60

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        table, volume, pattern = self.table, analysis.volume, self.table.files
        if pattern is None:
            raise NoEvidenceError("satellite.files is not set")
        if not volume.site.is_known:
            raise NoEvidenceError("the radar's position is unknown; set site.latitude and site.longitude")
        reach_s = table.max_time_difference_s
        span_s = volume.start_s - reach_s, volume.end_s + reach_s
        outcomes: list[Overpass | str | None] = [
            read_overpass(path, volume.site, span_s, 1000 * table.range_km[1])
            for path in candidates(self.profile.origin.folder, pattern, sum(span_s) / 2, (span_s[1] - span_s[0]) / 2)
        ]
        if not outcomes and not matches_any(self.profile.origin.folder, pattern):
            raise SourceFaultError(
                f"no file matches satellite.files, which is {pattern!r}; check it, and mind that the files of GPM's "
                "version 8 end in .nc"
            )
        try:
            # Several products and versions may hold one overpass.
            if overpasses := [outcome for outcome in outcomes if isinstance(outcome, Overpass)]:
                yield self._compare(
                    analysis, max(overpasses, key=lambda overpass: (overpass.version, len(overpass.dbz), overpass.name))
                )
        finally:
            if faults := [outcome for outcome in outcomes if isinstance(outcome, str)]:
                raise SourceFaultError(faults[0] + f" (and {len(faults) - 1} more)" * (len(faults) > 1))

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        """Where the files lie says nothing of what is in them."""
        search = radar_settings("band") | {"satellite.max_time_difference_s", "satellite.range_km"}
        if not found:
            return search
        settings = search | SatelliteTable.measuring_keys("satellite") | WET_SETTINGS | BEAM_SETTINGS
        settings |= blockage_settings(analysis, self.profile)
        return settings if analysis.radar.band == "S" else settings | pure_rain_settings(analysis.freezing)

    def _compare(self, analysis: Analysis, overpass: Overpass) -> Evidence:
        # SciPy takes long to import, so only an overpass pays for it.
        from qcstage.sources.satellite import common_volumes

        if analysis.radar.band not in common_volumes.FROM_KU:
            raise NoEvidenceError("it needs S, C or X band; set radar.wavelength_cm")
        data: dict[str, Any] = {
            "overpass_s": round(overpass.time_s),
            "file": overpass.name,
            "version": overpass.version,
            "n": 0,
        }
        if analysis.is_wet:
            return Evidence(analysis.volume.start_s, "", data | {"wet": True})
        samples = common_volumes.match(analysis, overpass, self.profile)
        offset_db, stderr_db, used = common_volumes.offset_db(samples, self.table.dbz)
        if used.any():
            table = np.array(
                [samples.east_m / 1000, samples.north_m / 1000, samples.satellite_dbz, samples.radar_dbz, used]
            )
            shown = np.random.default_rng(0).permutation(used.size)[:_PICTURED_SAMPLES]
            data |= {
                "n": int(used.sum()),
                "offset_db": rounded(offset_db),
                "stderr_db": rounded(stderr_db),
                "samples": table[:, shown].round(1).tolist(),
            }
        return Evidence(analysis.volume.start_s, "", data)

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        overpasses = best_of_each_overpass(evidence)
        good = [overpass for overpass in overpasses if overpass["n"] >= self.table.min_samples]
        best = max(overpasses, key=lambda overpass: overpass["n"])
        details = {"file": best["file"], "version": best["version"], "overpass": format_time(best["overpass_s"])}
        if not good:
            few = too_few(best["n"], self.table.min_samples, "samples of stratiform precipitation")
            return [
                Estimate(
                    Z_OFFSET,
                    best.get("offset_db"),
                    None,
                    best["n"],
                    "the radome was wet" if "wet" in best else few,
                    details,
                )
            ]
        offsets_db, errors_db = np.array(
            [(overpass["offset_db"], math.hypot(overpass["stderr_db"], _OVERPASS_ERROR_DB)) for overpass in good]
        ).T
        value_db, stderr_db = weighted_mean(offsets_db, errors_db)
        stderr_db, most_db = math.hypot(stderr_db, self.table.uncertainty_db), self.table.max_stderr_db
        reason = f"its error of {stderr_db:.2f} exceeds {most_db:g}" if stderr_db > most_db else None
        return [
            Estimate(
                Z_OFFSET,
                value_db,
                stderr_db,
                sum(overpass["n"] for overpass in good),
                reason,
                details,
                systematic=self.table.uncertainty_db,
            )
        ]


def best_of_each_overpass(evidence: list[Evidence]) -> list[dict[str, Any]]:
    """Two volumes may see one overpass. Only the one with more samples counts."""
    overpasses: list[dict[str, Any]] = []
    for data in sorted((row.data for row in evidence), key=lambda overpass: -overpass["n"]):
        if all(abs(data["overpass_s"] - other["overpass_s"]) > _SAME_OVERPASS_S for other in overpasses):
            overpasses.append(data)
    return sorted(overpasses, key=lambda overpass: overpass["overpass_s"])
