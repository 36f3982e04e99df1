"""The receive path and the antenna's pointing, from a day's sun hits."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, ClassVar

import numpy as np

from qcstage.common.quantities import POINTING, Z_OFFSET, ZDR_OFFSET
from qcstage.science.arrays import BoolArray, FloatArray, robust_sigma
from qcstage.science.attenuation.zphi import one_way_db
from qcstage.science.statistics import jackknife_error, weighted_mean
from qcstage.science.sun import power as sun_power
from qcstage.science.sun.differential import channel_difference, day_shapes, zdr_offset_db
from qcstage.science.sun.fit import SunFit, SweptFits, fit_swept_images
from qcstage.sources.base import Source
from qcstage.sources.evidence import Estimate, Evidence, too_few
from qcstage.sources.past import LooksBack, Past
from qcstage.sources.sun import receiver
from qcstage.sources.sun.rays import find_hits, rays_near_sun
from qcstage.sources.sun.settings import SunTable
from qcstage.steps.attenuation.settings import rain_ratios
from qcstage.volume.radar_facts import SAME_PULSE, RadarFacts, facts_of
from qcstage.volume.scene import Scene

_MIN_HITS = {"fit": 6, "weighted_mean": 3}
_USUAL_BEAM_DEG = 1.0
_NEGLIGIBLE_RISE_DEG = 5.0
# With widths that are fixed and alike, a 2 % difference between the real beams goes unseen.
_UNSEEN_CURVATURE = 0.04
# All of a day's hits share the error of β, so their scatter doesn't show it.
# The loss of ZDR in rain comes from a fixed β, which is off by this share from storm to storm.
_RAIN_ERROR_SHARE = 0.4
_MOST_POINTING_ERROR_DEG = 0.15
_MOST_PEAK_ERROR_DB = 0.7
_EPHEMERIS_ERROR_DEG = 0.007
_SHAPE_DAYS, _SHAPE_LOOK_BACK_DAYS = 30, 365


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
    wet: BoolArray
    swept_deg: float
    radar: RadarFacts
    air_loss_db: float
    pulses_alike: bool
    """Whether hits of other pulse widths were left out, because nothing says how their power differs."""

    def dry(self) -> "Hits":
        arrays = {name: each[~self.wet] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


class Sun(Source[SunTable], LooksBack):
    name = "sun"
    title = "the sun"
    samples = "hits"
    table_type = SunTable
    sees_transmitter = False
    anchor_rank: ClassVar = {ZDR_OFFSET: 20, Z_OFFSET: 40}
    needs = ("dbz",)
    gives = (ZDR_OFFSET, Z_OFFSET, *POINTING)

    def observe(self, scene: Scene) -> Iterator[Evidence]:
        for near in rays_near_sun(scene, self.table):
            yield from find_hits(scene, self.table, near)

    def as_applied(self, estimate: Estimate) -> Estimate:
        if estimate.quantity != ZDR_OFFSET:
            return estimate
        added_db = self.table.transmit_offset_db
        return replace(
            estimate, value=estimate.number + added_db, details=estimate.details | {"transmit_offset_db": added_db}
        )

    def estimates(self, past: Past, day: int, wanted: str | None) -> list[Estimate]:
        found = [
            self._with_known_shape(past, each, day, wanted) if "shapes" in each.details else each
            for each in self._summary(past, day)
        ]
        if wanted is None or wanted in receiver.CALIBRATED:
            found = found + receiver.calibrate(self.profile, self.table.flux, found, day)
        sun = next((each for each in found if each.quantity == ZDR_OFFSET and each.usable), None)
        if wanted is None and sun and (both := past.estimate("birdbath", ZDR_OFFSET, day)) and both.usable:
            # Huuskonen et al. 2016, eq. 16
            stderr = math.hypot(both.stderr or 0, sun.stderr or 0)
            found = [*found, Estimate("transmit_offset_db", both.number - sun.number, stderr, sun.n)]
        return found

    def _summary(self, past: Past, day: int) -> list[Estimate]:
        return past.remembered(("sun summary", day), lambda: past.summary(self, day))

    def _with_known_shape(self, past: Past, zdr: Estimate, day: int, wanted: str | None) -> Estimate:
        """The antenna and the processor stay the same from day to day, so earlier days tell the image's shape."""
        details = {name: each for name, each in zdr.details.items() if name != "shapes"}
        if wanted not in (None, ZDR_OFFSET):
            return replace(zdr, details=details)
        days = islice(past.days_with_evidence(self, day - _SHAPE_LOOK_BACK_DAYS, day - 1), _SHAPE_DAYS)
        earlier = [
            each.details["shapes"]
            for before in days
            for each in self._summary(past, before)
            if "shapes" in each.details
        ]
        value_db, stderr_db, flat_top = zdr_offset_db(zdr.details["shapes"], earlier)
        return replace(
            self._checked(ZDR_OFFSET, zdr.n, value_db, stderr_db, self.table.max_stderr_db),
            details=details | {"flat_top": flat_top},
        )

    def _near(self, evidence: list[Evidence]) -> list[Evidence]:
        return [
            each
            for each in evidence
            if math.hypot(each.data["across_deg"], each.data["up_deg"]) <= self.table.max_distance_deg
        ]

    def hits(self, evidence: list[Evidence]) -> Hits:
        radar, near = facts_of(self.profile, _usual_pulse(evidence).data["radar"]), self._near(evidence)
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
        wet, (pulse_db, pulses_alike) = (
            np.array([each.data.get("wet", False) for each in near], bool),
            self._pulse_offsets_db(near, _usual_pulse(evidence)),
        )
        table[:, 3] -= pulse_db
        alpha, beta = rain_ratios(self.profile, radar)
        most_rise_deg = _NEGLIGIBLE_RISE_DEG if alpha is None or beta is None else np.inf
        elevation_deg = 90 - np.abs(90 - table[:, 2])
        used = (
            (elevation_deg >= self.table.min_elevation_deg - 0.05)
            & (table[:, -1] < most_rise_deg)
            & np.isfinite(pulse_db)
        )
        azimuth_offset_deg, elevation_offset_deg, _, power_db, zdr_db, spread_db, swept_deg, delta_phidp_deg = table[
            used
        ].T
        air_db = sun_power.gas_loss_db(elevation_deg[used] - elevation_offset_deg, self.table.air_db_per_km)
        zdr_loss_db = one_way_db((beta or 0) * delta_phidp_deg)
        return Hits(
            azimuth_offset_deg,
            elevation_offset_deg,
            elevation_deg[used],
            power_db + air_db + one_way_db((alpha or 0) * delta_phidp_deg),
            zdr_db + zdr_loss_db,
            spread_db,
            zdr_loss_db,
            wet[used],
            float(np.median(swept_deg)) if used.any() else 0.0,
            radar,
            round(float(air_db.mean()), 2) if used.any() else 0.0,
            pulses_alike,
        )

    def _pulse_offsets_db(self, hits: list[Evidence], reference: Evidence) -> tuple[FloatArray, bool]:
        """How much more each hit reads than it would with the reference's pulse width (Frech and Hubbert 2020, eq. 13).

        The sun's power grows with the bandwidth, and its Z with the radar constant too. NaN where those are not known.
        """

        def of(record: dict[str, Any]) -> tuple[float, float | None, float | None]:
            radar = facts_of(self.profile, record)
            return record.get("pulse_width_us", math.nan), radar.constant_h_db, radar.bandwidth_mhz

        width_us, constant_db, bandwidth_mhz = of(reference.data["radar"])
        offsets_db = np.zeros(len(hits))
        for place, hit in enumerate(hits):
            if hit.data["radar"] != reference.data["radar"]:
                own_us, own_db, own_mhz = of(hit.data["radar"])
                other_pulse = abs(own_us - width_us) > SAME_PULSE * width_us
                if other_pulse and (
                    own_db == constant_db
                    or own_mhz == bandwidth_mhz
                    or None in (own_db, constant_db, own_mhz, bandwidth_mhz)
                ):
                    offsets_db[place] = np.nan
                else:
                    offsets_db[place] = (own_db - constant_db if own_db and constant_db else 0) + (
                        10 * math.log10(own_mhz / bandwidth_mhz) if own_mhz and bandwidth_mhz else 0
                    )
        return offsets_db, bool(np.isnan(offsets_db).any())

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
        peaks = {"radar": _usual_pulse(evidence).data["radar"], "air_loss_db": hits.air_loss_db} | (
            {"pulses_alike": True} if hits.pulses_alike else {}
        )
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
                        f"{axis}_h_less_v_deg",
                        pair.best,
                        *channel_difference(pair.best, place),
                        _MOST_POINTING_ERROR_DEG,
                    )
                )
        return self._with_dry_peaks(found, hits.dry(), peaks) if hits.wet.any() else found

    def _with_dry_peaks(self, found: list[Estimate], dry: Hits, details: dict[str, Any]) -> list[Estimate]:
        """A wet radome weakens the sun too, and its loss must not be taken for the receiver's."""
        peaks = {}
        for channel, name in (("h", receiver.PEAK_H), ("v", receiver.PEAK_V)):
            fits = self.fit(dry, paired=channel == "v")
            reason = self._no_fit(dry.power_db.size, "hits under a dry radome")
            peaks[name] = (
                self._beam(dry, fits.best, channel, details)[0]
                if fits
                else Estimate(name, None, None, dry.power_db.size, reason, details)
            )
        return [peaks.get(each.quantity, each) for each in found]

    def _min_hits(self, method: str = "fit") -> int:
        return self.table.min_hits or _MIN_HITS[method]

    def _no_fit(self, count: int, what: str) -> str:
        return (
            too_few(count, max(self._min_hits(), 4), what)
            or f"the {count} {what} lie along a line, or fit no image of the sun"
        )

    def _checked(self, quantity: str, count: int, value: float, stderr: float, most_stderr: float) -> Estimate:
        reason = too_few(count, self._min_hits(), "hits")
        if not reason and stderr > most_stderr:
            reason = f"its error of {stderr:.2f} exceeds {most_stderr:g}"
        return Estimate(quantity, float(value), float(stderr), count, reason)

    def _estimate(self, quantity: str, fit: SunFit, value: float, stderr: float, most_stderr: float) -> Estimate:
        return replace(
            self._checked(quantity, int(fit.kept.sum()), value, stderr, most_stderr),
            details={"widths_fitted": fit.widths_fitted},
        )

    def _fitted_zdr(self, hits: Hits, fits: SweptFits | None) -> Estimate:
        if fits is None:
            zdr_db = hits.zdr_db[np.isfinite(hits.zdr_db)]
            return Estimate(ZDR_OFFSET, None, None, zdr_db.size, self._no_fit(zdr_db.size, "hits with ZDR"))
        beams, other_db = hits.radar.beamwidths_deg, _RAIN_ERROR_SHARE * float(hits.zdr_loss_db.mean())
        if not fits.plain.widths_fitted and (beams is None or (beams.h_az, beams.h_el) == (beams.v_az, beams.v_el)):
            other_db = math.hypot(other_db, _UNSEEN_CURVATURE * fits.plain.mean_drop_db)
        # The value is settled later, together with the other days.
        found = self._estimate(ZDR_OFFSET, fits.plain, *channel_difference(fits.plain, 0), self.table.max_stderr_db)
        return replace(found, details=found.details | {"shapes": day_shapes(fits, hits.swept_deg, other_db)})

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
            self._estimate(
                name,
                fit,
                scale * image.best[place],
                math.hypot(scale * errors[place], _EPHEMERIS_ERROR_DEG),
                _MOST_POINTING_ERROR_DEG,
            )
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


def _usual_pulse(evidence: list[Evidence]) -> Evidence:
    """The last hit of the pulse width that has the most."""
    counts = Counter(round(each.data["radar"].get("pulse_width_us", 0), 1) for each in evidence)
    return max(reversed(evidence), key=lambda each: counts[round(each.data["radar"].get("pulse_width_us", 0), 1)])
