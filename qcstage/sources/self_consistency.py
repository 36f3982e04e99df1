"""The Z offset from the phase that Z and ZDR imply, against the phase that was measured.

Evidence keeps Z by bins of ZDR, so that the day's own ZDR offset can be taken out afterwards.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from qcstage.common.parallel import in_threads
from qcstage.common.quantities import Z_OFFSET, ZDR_OFFSET, rounded
from qcstage.errors import NoEvidenceError
from qcstage.profile.table import Table, key, measuring
from qcstage.science.arrays import to_db, to_linear
from qcstage.science.bands import band_of
from qcstage.science.consistency import KDP_PER_Z, kdp_per_z
from qcstage.sources.base import Source, VolumeContext, sweep_key
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.sources.past import LooksBack, Past
from qcstage.steps.attenuation.settings import rain_ratios
from qcstage.volume.model import Sweep
from qcstage.volume.radar_facts import facts_of
from qcstage.volume.scene import Scene

_BIN_DB = 0.125
_MOST_ZDR_DB = 10.0
_MAX_ELEVATION_DEG = 10.0
_ODD_RAY_DB = 3.0
_SENSITIVITY_STEP_DB = 0.1
# α is known to a fifth or so, and Z is corrected with it.
_ALPHA_ERROR_SHARE = 0.2


class SelfConsistencyTable(Table):
    """This source measures the Z offset by comparing the phase that Z and ZDR imply with the measured phase."""

    min_rays: int = key(10, "A day needs this many rays.", 1)
    max_zdr_db: float = key(3.5, "Gates with a larger ZDR than this are left out.", 0.5, 5)
    uncertainty_db: float = key(1.0, "This is the systematic uncertainty of the relation between KDP, Z and ZDR.", 0)
    min_rise_deg: float = measuring(
        10.0, "A ray counts only if its phase rises by this much below the melting layer.", 1
    )
    max_dbz: float = measuring(56.0, "A ray with a higher reflectivity than this may hold hail, and is left out.")
    min_rhohv: float = measuring(
        0.95, "The rain on a ray needs at least this ρhv, as a mean that is weighted by Z.", 0, 1
    )


class SelfConsistency(Source[SelfConsistencyTable], LooksBack):
    name = "self_consistency"
    title = "the self-consistency of Z, ZDR and the phase"
    samples = "rays"
    table_type = SelfConsistencyTable
    anchor_rank: ClassVar = {Z_OFFSET: 50}
    needs = ("dbz", "zdr", "phidp")
    gives = (Z_OFFSET,)

    def observe(self, scene: Scene) -> Iterator[Evidence]:
        if scene.radar.band not in KDP_PER_Z:
            raise NoEvidenceError("it needs S, C or X band; set radar.wavelength_cm")
        scene.phase()
        scene.known_freezing()
        if scene.is_wet:
            yield Evidence(scene.volume.start_s, "wet", {})
        else:
            yield from filter(None, in_threads(partial(self._of_sweep, scene), scene.volume.sweeps))

    def rests_on_freezing_level(self, evidence: Sequence[Evidence]) -> bool:
        return bool(evidence)

    def _of_sweep(self, scene: Scene, sweep: Sweep) -> Evidence | None:
        table, band = self.table, scene.radar.band or ""
        if (delta_phidp_deg := scene.delta_phidp_deg(sweep)) is None or not (
            delta_phidp_deg >= table.min_rise_deg
        ).any():
            return None
        echo, (alpha, beta) = (scene.echo(sweep), (each or 0.0 for each in rain_ratios(self.profile, scene.radar)))
        gates = echo.gates()
        top_m = scene.beam_top_m(sweep.altitude_m[gates.ray], sweep.range_m[gates.gate], sweep.elevation_deg[gates.ray])
        rain = scene.weather(sweep) & (top_m < scene.rain_top_m()) & np.isfinite(echo.get("dbz") + echo.get("zdr"))
        gates, delta_phidp_deg = echo.gates(rain), delta_phidp_deg[rain]
        dbz, zdr_db = echo.get("dbz")[rain] + alpha * delta_phidp_deg, echo.get("zdr")[rain] + beta * delta_phidp_deg
        path_z, measured_deg = 2 * sweep.spacing_km * to_linear(dbz), gates.last(delta_phidp_deg)
        total_z = np.maximum(gates.sum_by_ray(path_z), 1e-9)
        good = (measured_deg >= table.min_rise_deg) & (sweep.elevation_deg <= _MAX_ELEVATION_DEG)
        good &= gates.sum_by_ray(dbz > table.max_dbz) <= 1
        good &= gates.sum_by_ray(path_z * np.nan_to_num(echo.get("rhohv")[rain], nan=1)) / total_z >= table.min_rhohv
        if not good.any():
            return None
        # A blocked ray has the phase of its rain, but not its Z.
        ratio_db = to_db(
            np.maximum(gates.sum_by_ray(path_z * kdp_per_z(zdr_db, band)), 1e-9) / np.maximum(measured_deg, 1)
        )
        good &= np.abs(ratio_db - np.median(ratio_db[good])) <= _ODD_RAY_DB
        if not (used := gates.per_gate(good)).any():
            return None
        bins = np.rint(zdr_db[used].clip(-_MOST_ZDR_DB, _MOST_ZDR_DB) / _BIN_DB).astype(int)
        data = {
            "first_bin": int(bins.min()),
            "path_z": np.rint(np.bincount(bins - bins.min(), path_z[used])).tolist(),
            "rise_deg": np.round(np.bincount(bins - bins.min(), gates.steps(delta_phidp_deg)[used]), 1).tolist(),
            "rays": int(good.sum()),
            "loss_db": rounded(alpha * np.average(delta_phidp_deg[used], weights=path_z[used])),
            "corrected_with": {"alpha_db_per_deg": alpha, "beta_db_per_deg": beta},
            "wavelength_cm": scene.radar.wavelength_cm,
        }
        return Evidence(sweep.start_s, sweep_key(sweep), data)

    def _zdr_offset(self, past: Past, day: int) -> Estimate:
        """From the profile's sources. The day's own estimate is known by now, and is the best."""
        table = self.profile.table("zdr_offset")
        if table is None:
            return Estimate(ZDR_OFFSET, 0.0, source="none: the profile has no [zdr_offset]")
        context = VolumeContext(past.span_of(day, day)[1] - 1, facts_of(self.profile, {}))
        for source in table.sources:
            if source == "static" and table.static_db is not None:
                return Estimate(ZDR_OFFSET, table.static_db, source=source)
            if past.runs(source):
                if (own := past.estimate(source, ZDR_OFFSET, day)) and own.usable and source != "temperature":
                    return past.as_applied(own, source)
                with suppress(NoEvidenceError):
                    return past.for_volume(source, ZDR_OFFSET, context)
        return Estimate(ZDR_OFFSET, 0.0, reason="ZDR is not calibrated: no source of zdr_offset has an estimate")

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        if next(past.days_with_evidence(self, day, day), None) is None:
            return []
        zdr = self._zdr_offset(past, day)
        return past.summary(
            self, day, partial(self._with_zdr, zdr), repr((zdr.value, zdr.stderr, zdr.source, zdr.reason))
        )

    def _with_zdr(self, zdr: Estimate, evidence: list[Evidence]) -> list[Estimate]:
        sweeps = [each for each in evidence if each.data]
        rays, wet = sum(each.data["rays"] for each in sweeps), len(evidence) - len(sweeps)
        reason = too_few(rays, self.table.min_rays, "rays with enough phase")
        found = Estimate(
            Z_OFFSET,
            None,
            None,
            rays,
            f"{reason}; {wet} volumes had a wet radome" if reason and wet else reason or zdr.reason,
        )
        offset_db, shifted_db = (self._offset_db(sweeps, zdr.number + step_db) for step_db in (0, _SENSITIVITY_STEP_DB))
        if not math.isfinite(offset_db + shifted_db):
            return [replace(found, reason=found.reason or "no rain with a ZDR that the relation holds for")]
        from_zdr_db = (shifted_db - offset_db) / _SENSITIVITY_STEP_DB * (zdr.stderr or _SENSITIVITY_STEP_DB)
        from_alpha_db = _ALPHA_ERROR_SHARE * sum(each.data["loss_db"] * each.data["rays"] for each in sweeps) / rays
        stderr_db = math.hypot(self.table.uncertainty_db, from_zdr_db, from_alpha_db, rays**-0.5)
        details = sweeps[-1].data["corrected_with"] | {"zdr_offset_db": rounded(zdr.value), "zdr_source": zdr.source}
        return [replace(found, value=offset_db, stderr=stderr_db, details=details)]

    def _offset_db(self, sweeps: list[Evidence], zdr_offset_db: float) -> float:
        implied_deg = measured_deg = 0.0
        for data in (each.data for each in sweeps):
            zdr_db = _BIN_DB * (data["first_bin"] + np.arange(len(data["path_z"]))) - zdr_offset_db
            held = zdr_db <= self.table.max_zdr_db
            implied_deg += float(held * kdp_per_z(zdr_db, band_of(data["wavelength_cm"])) @ data["path_z"])
            measured_deg += float(held @ np.array(data["rise_deg"]))
        return 10 * math.log10(implied_deg / measured_deg) if min(implied_deg, measured_deg) > 0 else math.nan
