"""The antenna's pattern, from a slow raster around the sun (Frech and Hubbert 2020)."""

from collections.abc import Iterator, Sequence, Set
from typing import Any

import numpy as np

from qcstage.common.quantities import rounded
from qcstage.science.arrays import FloatArray, row_medians, to_db, to_linear
from qcstage.science.geometry import USUAL_BEAM_DEG
from qcstage.science.statistics import centre_and_error, jackknife_error
from qcstage.science.sun import power as sun_power
from qcstage.science.sun.fit import fit_images
from qcstage.sources.base import LooksBack, Past, Source
from qcstage.sources.evidence import Estimate, Evidence
from qcstage.sources.sun import receiver
from qcstage.sources.sun.rays import RAY_SETTINGS, SEARCH_SETTINGS, SunRays, rays_near_sun
from qcstage.sources.sun.settings import SunTable
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import blockage_settings, radar_settings
from qcstage.volume.facts import radar_record

# A raster has this many rays near the sun, and this many rows within this angle of it.
# Judgement: an ordinary sector scan crosses the sun once or twice.
_FEWEST_RAYS, _FEWEST_ROWS, _CENTRE_DEG = 60, 5, 1.5

# Judgement: the median of a ray that is mostly empty reads too high.
_LEAST_RAY_FILL = 0.5

# Judgement: a raster has rays to spare, so it is fitted only this far below its peak, where the beam is most Gaussian.
_BOX_LOBE_DB = 8.0

# Judgement: this far from the sun there is only noise. If it fills this share of the rays, the processor left it in.
_NOISE_BEYOND_DEG, _NOISE_FILL = 2.5, 0.8

# The grid of the stored pattern, in azimuth and in elevation.
# Judgement: a cell is a fifth of a usual beam, and the grid covers the box of Frech and Hubbert 2020.
_CELL_DEG = 0.2
PATTERN_EDGES_DEG = (np.arange(-20, 21) * _CELL_DEG, np.arange(-12, 13) * _CELL_DEG)


class BoxScan(Source[SunTable], LooksBack):
    name = "box_scan"
    title = "a box scan of the sun"
    samples = "scans"
    table_type = SunTable
    main_quantity = receiver.PEAK_H
    needs = ("dbz",)

    def obstacle(self, analysis: Analysis) -> str | None:
        return super().obstacle(analysis) or (
            None if self._raster(analysis) else "this volume is no raster around the sun"
        )

    def _raster(self, analysis: Analysis) -> list[SunRays]:
        """A raster spends its time around the sun, and crosses it in many rows."""
        sweeps = analysis.volume.sweeps
        if all(sweep.is_full_circle for sweep in sweeps):
            return []
        parts = list(rays_near_sun(analysis, self.table))
        if sum(part.searched.size for part in parts) < max(_FEWEST_RAYS, sum(sweep.shape[0] for sweep in sweeps) / 3):
            return []
        azimuth_offset_deg, elevation_offset_deg = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("azimuth_offset_deg", "elevation_offset_deg")
        )
        centre = np.hypot(azimuth_offset_deg, elevation_offset_deg) < _CENTRE_DEG
        rows = min(
            np.unique(np.rint(offset_deg[centre] / _CELL_DEG)).size
            for offset_deg in (azimuth_offset_deg, elevation_offset_deg)
        )
        return parts if rows >= _FEWEST_ROWS else []

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        if not (parts := self._raster(analysis)):
            return
        azimuth_offset_deg, elevation_offset_deg, elevation_deg, rhohv, *levels_db = np.concatenate(
            [self._rays(analysis, part) for part in parts], axis=1
        )
        power_db = np.array(
            [
                _without_noise_db(level_db, np.hypot(azimuth_offset_deg, elevation_offset_deg))
                for level_db in levels_db
                if np.isfinite(level_db).any()
            ]
        )
        if not np.isfinite(power_db).all(axis=0).any() or not power_db.size:
            return
        power_db += sun_power.gas_loss_db(elevation_deg - elevation_offset_deg, self.table.air_db_per_km)
        swept_deg = float(np.median([part.swept_deg() for part in parts]))
        turns = (0.0, swept_deg) if parts[0].sweep.is_rhi and len(parts) > 1 else (swept_deg, 0.0)
        if values := self._measure(
            analysis, azimuth_offset_deg, elevation_offset_deg, power_db, turns, float(np.median(elevation_deg))
        ):
            patterns = {
                channel: _gridded(azimuth_offset_deg, elevation_offset_deg, channel_db - np.nanmax(channel_db), 2)
                for channel, channel_db in zip("hv", power_db, strict=False)
            }
            data: dict[str, Any] = {
                "values": values,
                "patterns": patterns,
                "radar": radar_record(analysis.volume, parts[0].sweep),
            }
            # The sun is unpolarized, so any correlation of H and V is the antenna's (Frech and Hubbert 2020, eq. 22).
            lobe = np.isfinite(rhohv) & (power_db[0] > np.nanmax(power_db[0]) - _BOX_LOBE_DB)
            if lobe.any():
                data["rhohv_pattern"] = _gridded(
                    azimuth_offset_deg, elevation_offset_deg, np.where(np.isfinite(power_db[0]), rhohv, np.nan), 3
                )
                mean, error = centre_and_error(rhohv[lobe], median=False)
                values["rhohv_mean"] = rounded(mean), rounded(error)
            yield Evidence(analysis.volume.start_s, "", data)

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        if all(sweep.is_full_circle for sweep in analysis.volume.sweeps):
            return frozenset()
        search = SEARCH_SETTINGS | blockage_settings(analysis, self.profile)
        if not self._raster(analysis):
            return search
        own = {f"sun.{key}" for key in ("box_range_km", "box_centre_deg", "air_db_per_km", "max_residual_db")}
        return search | RAY_SETTINGS | radar_settings("beamwidths_deg") | own

    def _rays(self, analysis: Analysis, part: SunRays) -> FloatArray:
        range_km = part.sweep.range_m / 1000
        far = range_km >= min(self.table.box_range_km, range_km[-1] / 2)
        gates_db = part.power_db(analysis)[:, far]
        gates_db[np.isfinite(gates_db).mean(axis=1) < _LEAST_RAY_FILL] = np.nan
        h_db = row_medians(gates_db)
        v_db = h_db - row_medians(part.zdr_db(analysis)[:, far])
        return np.array(
            [
                part.azimuth_offset_deg,
                part.elevation_offset_deg,
                part.sweep.elevation_deg[part.rays],
                row_medians(part.read(analysis, "rhohv")[:, far]),
                h_db,
                v_db,
            ]
        )

    def _measure(
        self,
        analysis: Analysis,
        azimuth_offset_deg: FloatArray,
        elevation_offset_deg: FloatArray,
        power_db: FloatArray,
        turns_deg: tuple[float, float],
        elevation_deg: float,
    ) -> dict[str, tuple[float | None, float | None]]:
        whole = np.isfinite(power_db).all(axis=0)
        lobe = whole & (power_db[0] > np.sort(power_db[0, whole])[-3:][0] - _BOX_LOBE_DB)
        beam_deg = analysis.radar.beamwidths_deg.h_az if analysis.radar.beamwidths_deg else USUAL_BEAM_DEG
        expected_deg = np.full((len(power_db), 2), sun_power.image_width_deg(beam_deg))
        fit = fit_images(
            azimuth_offset_deg[lobe],
            elevation_offset_deg[lobe],
            power_db[:, lobe],
            expected_deg,
            max_residual_db=self.table.max_residual_db,
        )
        if fit is None or not fit.widths_fitted:
            return {}
        values = {}
        for channel, image in zip("hv", fit.channels, strict=False):
            errors = jackknife_error(image.left_out)
            beams_deg = [float(sun_power.beam_width_deg(image.best[3 + axis], turns_deg[axis])) for axis in (0, 1)]
            values[f"peak_{channel}_db"] = (
                image.best[0] + sun_power.beam_loss_db(beams_deg[0], beams_deg[1], max(turns_deg)),
                errors[0],
            )
            for axis, (name, scale) in enumerate(
                (("azimuth", 1 / np.cos(np.radians(elevation_deg))), ("elevation", 1))
            ):
                values[f"{name}_offset{'_v' * (channel == 'v')}_deg"] = (
                    scale * image.best[1 + axis],
                    scale * errors[1 + axis],
                )
                values[f"{name}_beamwidth_{channel}_deg"] = beams_deg[axis], errors[3 + axis]
        _, centre_azimuth_deg, centre_elevation_deg, *_ = fit.channels[0].best
        centre = whole & (
            np.hypot(azimuth_offset_deg - centre_azimuth_deg, elevation_offset_deg - centre_elevation_deg)
            <= self.table.box_centre_deg
        )
        if len(power_db) == 2 and centre.any():
            values["differential_power_db"] = centre_and_error((power_db[0] - power_db[1])[centre], median=False)
        return {name: (rounded(value), rounded(error)) for name, (value, error) in values.items()}

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        estimates = []
        for quantity in dict.fromkeys(name for scan in evidence for name in scan.data["values"]):
            values, errors = np.array(
                [scan.data["values"][quantity] for scan in evidence if quantity in scan.data["values"]]
            ).T
            details = {"radar": evidence[-1].data["radar"]}
            estimates.append(
                Estimate(quantity, *centre_and_error(values, errors, median=True), values.size, None, details)
            )
        return estimates

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        estimates = past.summary(self, day)
        return estimates + receiver.calibrate(self.profile, self.table.flux, estimates, day)


def _without_noise_db(power_db: FloatArray, off_deg: FloatArray) -> FloatArray:
    """Where the processor left the noise in, the corners of the box show it."""
    corners_db = power_db[off_deg > _NOISE_BEYOND_DEG]
    if not corners_db.size or np.isfinite(corners_db).mean() < _NOISE_FILL:
        return power_db
    signal = to_linear(power_db) - to_linear(np.nanmedian(corners_db))
    return to_db(np.where(signal > 0, signal, np.nan))


def _gridded(
    azimuth_offset_deg: FloatArray, elevation_offset_deg: FloatArray, values: FloatArray, digits: int
) -> list[list[float | None]]:
    """The mean in each cell of the pattern's grid, with a row for each elevation."""
    known = np.isfinite(values)
    total, count = (
        np.histogram2d(azimuth_offset_deg[known], elevation_offset_deg[known], PATTERN_EDGES_DEG, weights=weights)[0].T
        for weights in (values[known], None)
    )
    return [[rounded(value, digits) for value in row] for row in total / np.where(count > 0, count, np.nan)]
