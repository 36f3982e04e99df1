"""The receive path and the antenna's pointing, from a day's sun hits."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from qcstage.common.quantities import POINTING, Z_OFFSET, ZDR_OFFSET
from qcstage.science.arrays import FloatArray, robust_sigma
from qcstage.science.attenuation.zphi import one_way_db
from qcstage.science.statistics import jackknife_error, weighted_mean
from qcstage.science.sun import power as sun_power
from qcstage.science.sun.fit import Image, SunFit, SweptFits, fit_swept_images
from qcstage.sources.base import Source
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.sources.past import LooksBack, Past
from qcstage.sources.sun import receiver
from qcstage.sources.sun.rays import find_hits, rays_near_sun
from qcstage.sources.sun.settings import SunTable
from qcstage.steps.attenuation.settings import rain_ratios
from qcstage.volume.radar_facts import RadarFacts, facts_of
from qcstage.volume.scene import Scene

_MIN_HITS = {"fit": 6, "weighted_mean": 3}
_USUAL_BEAM_DEG = 1.0
_NEGLIGIBLE_RISE_DEG = 5.0
# With widths that are fixed and alike, a 2 % difference between the real beams goes unseen.
_UNSEEN_CURVATURE = 0.04
# All of a day's hits share the error of β, so their scatter doesn't show it.
_RAIN_ERROR_SHARE = 0.1
_MOST_POINTING_ERROR_DEG = 0.15
_MOST_PEAK_ERROR_DB = 0.7


@dataclass(frozen=True, eq=False)
class Hits:
    """Those that estimates use, with the losses to gas and rain added back."""

    azimuth_offset_deg: FloatArray
    elevation_offset_deg: FloatArray
    elevation_deg: FloatArray
    power_db: FloatArray
    zdr_db: FloatArray
    zdr_spread_db: FloatArray
    zdr_loss_db: FloatArray
    swept_deg: float
    radar: RadarFacts


class Sun(Source[SunTable], LooksBack):
    name = "sun"
    title = "the sun"
    samples = "hits"
    table_type = SunTable
    anchor_rank: ClassVar = {ZDR_OFFSET: 20, Z_OFFSET: 40}
    needs = ("dbz",)
    gives = (ZDR_OFFSET, Z_OFFSET, *POINTING)

    def observe(self, scene: Scene) -> Iterator[Evidence]:
        for near in rays_near_sun(scene, self.table):
            yield from find_hits(scene, self.table, near)

    def rests_on_freezing_level(self, evidence: Sequence[Evidence]) -> bool:
        return any(each.data["rise_deg"] for each in evidence)

    def as_applied(self, estimate: Estimate) -> Estimate:
        if estimate.quantity != ZDR_OFFSET:
            return estimate
        added_db = self.table.transmit_offset_db
        return replace(
            estimate, value=estimate.number + added_db, details=estimate.details | {"transmit_offset_db": added_db}
        )

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        found = past.summary(self, day)
        if wanted is None or wanted in receiver.CALIBRATED:
            found = found + receiver.calibrate(self.profile, self.table.flux, found, day)
        sun = next((each for each in found if each.quantity == ZDR_OFFSET and each.usable), None)
        if wanted is None and sun and (both := past.estimate("birdbath", ZDR_OFFSET, day)) and both.usable:
            # Huuskonen et al. 2016, eq. 16
            stderr = math.hypot(both.stderr or 0, sun.stderr or 0)
            found = [*found, Estimate("transmit_offset_db", both.number - sun.number, stderr, sun.n)]
        return found

    def _near(self, evidence: list[Evidence]) -> list[Evidence]:
        return [
            each
            for each in evidence
            if math.hypot(each.data["across_deg"], each.data["up_deg"]) <= self.table.max_distance_deg
        ]

    def hits(self, evidence: list[Evidence]) -> Hits:
        radar, near = facts_of(self.profile, evidence[-1].data["radar"]), self._near(evidence)
        names = (
            "across_deg",
            "up_deg",
            "elevation_deg",
            "power_db",
            "zdr_db",
            "zdr_spread_db",
            "swept_deg",
            "rise_deg",
        )
        table = np.array([[each.data[name] for name in names] for each in near], float).reshape(-1, len(names))
        alpha, beta = rain_ratios(self.profile, radar)
        most_rise_deg = _NEGLIGIBLE_RISE_DEG if alpha is None or beta is None else np.inf
        elevation_deg = 90 - np.abs(90 - table[:, 2])
        used = (elevation_deg >= self.table.min_elevation_deg - 0.05) & (table[:, -1] < most_rise_deg)
        azimuth_offset_deg, elevation_offset_deg, _, power_db, zdr_db, spread_db, swept_deg, delta_phidp_deg = table[
            used
        ].T
        power_db = power_db + sun_power.gas_loss_db(elevation_deg[used] - elevation_offset_deg, radar.gas_db_per_km)
        zdr_loss_db = one_way_db((beta or 0) * delta_phidp_deg)
        return Hits(
            azimuth_offset_deg,
            elevation_offset_deg,
            elevation_deg[used],
            power_db + one_way_db((alpha or 0) * delta_phidp_deg),
            zdr_db + zdr_loss_db,
            spread_db,
            zdr_loss_db,
            float(np.median(swept_deg)) if used.any() else 0.0,
            radar,
        )

    def fit(self, hits: Hits, *, paired: bool) -> SweptFits | None:
        """Of H alone on all hits, or of H and V on those that have a ZDR."""
        beams = hits.radar.beamwidths_deg
        channels = (
            [(beams.h_az, beams.h_el), (beams.v_az, beams.v_el)] if beams else [(_USUAL_BEAM_DEG, _USUAL_BEAM_DEG)] * 2
        )
        widths_deg = np.array(
            [
                (sun_power.image_width_deg(across, hits.swept_deg), sun_power.image_width_deg(up))
                for across, up in channels
            ]
        )
        used = np.isfinite(hits.zdr_db) | (not paired)
        power_db = np.array([hits.power_db, hits.power_db - hits.zdr_db])[: 1 + paired, used]
        return fit_swept_images(
            hits.azimuth_offset_deg[used],
            hits.elevation_offset_deg[used],
            power_db,
            widths_deg[: 1 + paired],
            swept_deg=hits.swept_deg,
            max_residual_db=self.table.max_residual_db,
        )

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        hits, count = self.hits(evidence), len(self._near(evidence))
        pair = self.fit(hits, paired=True)
        alone = pair if np.isfinite(hits.zdr_db).all() else self.fit(hits, paired=False)
        zdr = self._weighted_zdr(hits) if self.table.method == "weighted_mean" else self._fitted_zdr(hits, pair)
        found = [
            Estimate("hits", count, None, count),
            replace(zdr, details=zdr.details | {"method": self.table.method}),
        ]
        peaks = {"radar": evidence[-1].data["radar"]}
        if alone is None:
            reason = self._no_fit(hits.power_db.size, "hits")
            return found + [
                Estimate(name, None, None, hits.power_db.size, reason, peaks) for name in (*POINTING, receiver.PEAK_H)
            ]
        found += self._pointing(hits, alone.best) + self._beam(hits, alone.best, "h", peaks)
        if pair:
            found += self._beam(hits, pair.best, "v", peaks)
            for place, axis in enumerate(("azimuth", "elevation"), 1):
                found.append(
                    self._estimate(
                        f"{axis}_h_less_v_deg", pair.best, *_difference(pair.best, place), _MOST_POINTING_ERROR_DEG
                    )
                )
        return found

    def _min_hits(self, method: str = "fit") -> int:
        return self.table.min_hits or _MIN_HITS[method]

    def _no_fit(self, count: int, what: str) -> str:
        return (
            too_few(count, max(self._min_hits(), 4), what)
            or f"the {count} {what} lie along a line, or fit no image of the sun"
        )

    def _estimate(self, quantity: str, fit: SunFit, value: float, stderr: float, most_stderr: float) -> Estimate:
        count = int(fit.kept.sum())
        reason = too_few(count, self._min_hits(), "hits")
        if not reason and stderr > most_stderr:
            reason = f"its error of {stderr:.2f} exceeds {most_stderr:g}"
        return Estimate(quantity, float(value), float(stderr), count, reason, {"widths_fitted": fit.widths_fitted})

    def _fitted_zdr(self, hits: Hits, fits: SweptFits | None) -> Estimate:
        if fits is None:
            zdr_db = hits.zdr_db[np.isfinite(hits.zdr_db)]
            return Estimate(ZDR_OFFSET, None, None, zdr_db.size, self._no_fit(zdr_db.size, "hits with ZDR"))
        pair = _at_rest(fits.clearly_flattened, hits.swept_deg) if fits.clearly_flattened else fits.plain
        value_db, stderr_db = _difference(pair, 0)
        stderr_db = math.hypot(stderr_db, _RAIN_ERROR_SHARE * hits.zdr_loss_db.mean())
        if fits.maybe_flattened:
            # Where the hits can't tell the two shapes apart, the error covers both.
            other_db, _ = _difference(_at_rest(fits.maybe_flattened, hits.swept_deg), 0)
            stderr_db = math.hypot(stderr_db, (other_db - value_db) / 2)
        beams = hits.radar.beamwidths_deg
        if not pair.widths_fitted and (beams is None or (beams.h_az, beams.h_el) == (beams.v_az, beams.v_el)):
            stderr_db = math.hypot(stderr_db, _UNSEEN_CURVATURE * pair.mean_drop_db)
        return self._estimate(ZDR_OFFSET, pair, value_db, stderr_db, self.table.max_stderr_db)

    def _weighted_zdr(self, hits: Hits) -> Estimate:
        used = np.isfinite(hits.zdr_db)
        if used.any():
            reach_db = max(3 * robust_sigma(hits.zdr_db[used]), self.table.max_residual_db)
            used &= np.abs(hits.zdr_db - np.median(hits.zdr_db[used])) <= reach_db
        reason = too_few(int(used.sum()), self._min_hits("weighted_mean"), "hits with ZDR")
        if not used.any():
            return Estimate(ZDR_OFFSET, None, reason=reason)
        return Estimate(
            ZDR_OFFSET,
            *weighted_mean(hits.zdr_db[used], np.maximum(hits.zdr_spread_db[used], 0.01)),
            int(used.sum()),
            reason,
        )

    def _pointing(self, hits: Hits, fit: SunFit) -> list[Estimate]:
        """The fit is in angles on the sky; an error in the azimuth reading is larger by 1 / cos(elevation)."""
        image = fit.channels[0]
        errors, scales = (
            jackknife_error(image.left_out),
            (1 / max(np.cos(np.radians(hits.elevation_deg)).mean(), 0.1), 1),
        )
        return [
            self._estimate(name, fit, scale * image.best[place], scale * errors[place], _MOST_POINTING_ERROR_DEG)
            for place, (name, scale) in enumerate(zip(POINTING, scales, strict=True), 1)
        ]

    def _beam(self, hits: Hits, fit: SunFit, channel: str, details: dict[str, object]) -> list[Estimate]:
        image, beams = fit.channels[channel == "v"], hits.radar.beamwidths_deg
        errors = jackknife_error(image.left_out)
        if beams:
            azimuth_beam_deg, elevation_beam_deg = getattr(beams, f"{channel}_az"), getattr(beams, f"{channel}_el")
        else:
            azimuth_beam_deg, elevation_beam_deg = (
                sun_power.beam_width_deg(image.best[3], hits.swept_deg),
                sun_power.beam_width_deg(image.best[4]),
            )
        peak_db = image.best[0] + sun_power.beam_loss_db(azimuth_beam_deg, elevation_beam_deg, hits.swept_deg)
        peak = self._estimate(f"peak_{channel}_db", fit, peak_db, errors[0], _MOST_PEAK_ERROR_DB)
        unknown = None if beams or fit.widths_fitted else "too few hits to fit the widths; set radar.beamwidth_deg"
        found = [replace(peak, reason=peak.reason or unknown, details=peak.details | details)]
        for place, axis in enumerate(("azimuth", "elevation") if fit.widths_fitted else (), 3):
            found.append(self._estimate(f"{axis}_width_{channel}_deg", fit, image.best[place], errors[place], math.inf))
        return found


def _at_rest(pair: SunFit, swept_deg: float) -> SunFit:
    """With the peaks of an antenna at rest. In turning 1°, a beam that is 5 % narrower loses 0.08 dB more."""

    def raised(shapes: FloatArray) -> FloatArray:
        beams_deg = zip(
            sun_power.beam_width_deg(shapes[:, 3], swept_deg), sun_power.beam_width_deg(shapes[:, 4]), strict=True
        )
        return np.column_stack(
            [shapes[:, 0] + [sun_power.beam_loss_db(*each, swept_deg) for each in beams_deg], shapes[:, 1:]]
        )

    return replace(pair, channels=[Image(raised(each.best[None])[0], raised(each.left_out)) for each in pair.channels])


def _difference(pair: SunFit, place: int) -> tuple[float, float]:
    """H less V. Their noise is largely shared, which leaving each hit out of both allows for."""
    h, v = pair.channels
    return float(h.best[place] - v.best[place]), float(jackknife_error(h.left_out[:, place] - v.left_out[:, place]))
