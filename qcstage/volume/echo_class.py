"""The one classification of a volume's gates, which the phase, the sources, `censor` and the quality all go by."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qcstage.common.quantities import pack_integers, unpack_integers
from qcstage.common.threads import in_threads
from qcstage.errors import FileError
from qcstage.science.arrays import IntArray
from qcstage.science.echoes import classifier
from qcstage.science.echoes.cells import Geometry, SweepEcho
from qcstage.science.echoes.classes import EchoClass
from qcstage.science.echoes.clutter_map import MAP_KM, outweighed
from qcstage.science.echoes.features import Reflectivity, features_of
from qcstage.science.echoes.odd_gates import odd_gates
from qcstage.science.gates import Gates
from qcstage.science.geometry import nearest_ray
from qcstage.science.quality import Sensitivity
from qcstage.volume.echo import Echo, Flag, shifted
from qcstage.volume.facts import Facts
from qcstage.volume.fields import plausible
from qcstage.volume.model import Sweep, same_elevation, twin_of
from qcstage.volume.moments import Role
from qcstage.volume.phase import Coding
from qcstage.volume.plan import CLUTTER_MAP, Prior

# Design: these moments serve only the classification, so an `Echo` does not hold them.
CLASS_ROLES: tuple[Role, ...] = ("velocity", "sqi", "dbz_unfiltered")

# At a wavelength below this, Z counts as this much higher.
# Judgement: clear air gives no echo there, and cloud is to such a radar what rain is to the others.
_CLOUD_RADAR_CM, _CLOUD_DB = 2.5, 30.0

# A sweep takes the classes of its twin only if that has an echo at this share of its gates. A gate that is empty there
# takes the class of one that lies this near. With none so near, it is noise below this Z, and else it is kept.
# Judgement: the two turns of a split cut differ only at the weak edges of an echo.
_SEEN_BY_TWIN, _BORROWED_KM, _UNSEEN_DBZ = 0.75, 2.0, 10.0

# Judgement: a sweep has looked in a direction if one of its rays lies within this many steps of it.
_LOOKED_STEPS = 1.5


@dataclass(frozen=True, eq=False)
class _Twin:
    """The surveillance cut whose classes a Doppler cut takes."""

    place: int
    """Among the sweeps."""
    entries: IntArray
    """For each gate of the Doppler cut, the entry of the twin's echo at the same place, counted from 1, or else 0."""

    def take(self, values: IntArray) -> IntArray:
        """The twin's values at the gates of the Doppler cut, and zero where it has no echo."""
        return np.append(values.dtype.type(0), values).take(self.entries)


def classified(facts: Facts, echoes: Sequence[Echo], coding: Coding, prior: Prior) -> list[Echo]:
    """The echoes with their classes, and with the flags that follow from those. Their offsets must be taken out."""
    sweeps = facts.volume.sweeps
    surveillance_cuts = _surveillance_cuts(facts, echoes)
    has_z = [np.isfinite(echo.get("dbz")) for echo in echoes]

    def twin_for(number: int) -> _Twin | None:
        place = None if surveillance_cuts[number] else twin_of(sweeps[number], surveillance_cuts)
        if place is None or not has_z[number].any():
            return None
        twin = _Twin(place, _entries_in_twin(sweeps[number], echoes[number], sweeps[place], echoes[place]))
        return twin if twin.take(has_z[place])[has_z[number]].mean() >= _SEEN_BY_TWIN else None

    twins = in_threads(twin_for, range(len(sweeps)))
    judged = [number for number, twin in enumerate(twins) if twin is None and has_z[number].any()]
    classes = [np.zeros(echo.index.size, np.int8) for echo in echoes]
    for number, own in zip(judged, _judged(facts, [(sweeps[at], echoes[at]) for at in judged], coding), strict=True):
        classes[number][has_z[number]] = own

    def finished(number: int) -> Echo:
        sweep, echo, own = sweeps[number], echoes[number], classes[number]
        if twin := twins[number]:
            own = _borrowed(sweep, echo, twin, echoes[twin.place].flags, classes[twin.place]) * has_z[number]
        return _with_mapped_clutter(sweep, _with_classes(echo, own), prior)

    return in_threads(finished, range(len(sweeps)))


def unclassified(echo: Echo) -> Echo:
    """Where Z is broken, every echo has the benefit of the doubt."""
    return _with_classes(echo, np.isfinite(echo.get("dbz")) * np.int8(EchoClass.PRECIPITATION))


def sweep_echo(sweep: Sweep, echo: Echo, roles: Collection[Role] = (), period_deg: float = 360.0) -> SweepEcho:
    """The gates that have a Z, with those of some moments that the echo holds."""
    angles = sweep.azimuth_deg, sweep.elevation_deg, sweep.ray_step_deg, sweep.is_full_circle, sweep.is_rhi
    geometry = Geometry(sweep.range_m / 1000, sweep.spacing_km, *angles, sweep.start_s)
    moments = {"dbz": echo.get("dbz")} | {str(role): echo.values[role] for role in roles if role in echo.values}
    return SweepEcho(echo.gates(), moments, geometry, period_deg).subset(np.isfinite(moments["dbz"]))


def _judged(facts: Facts, pairs: Sequence[tuple[Sweep, Echo]], coding: Coding) -> list[IntArray]:
    """At the gates that have a Z."""
    cloud_db = _CLOUD_DB * ((facts.radar.wavelength_cm or np.inf) < _CLOUD_RADAR_CM)

    def usual_gates(pair: tuple[Sweep, Echo]) -> tuple[IntArray, SweepEcho]:
        own = sweep_echo(*pair)
        odd = odd_gates(own)
        own = own.subset(odd == EchoClass.NO_ECHO)
        return odd, replace(own, moments={"dbz": shifted(own.moments["dbz"], cloud_db)})

    odd, usual = zip(*in_threads(usual_gates, pairs), strict=True) if pairs else ((), ())
    sensitivity = Sensitivity.best(in_threads(SweepEcho.sensitivity, usual))
    seen = in_threads(lambda own: Reflectivity(own, sensitivity), usual)
    # The gates' tables take more memory than all else here, and are quickly made again.
    del usual

    def of_sweep(place: int) -> IntArray:
        classes, is_usual = odd[place], odd[place] == EchoClass.NO_ECHO
        if is_usual.any():
            echo = sweep_echo(*pairs[place], ("zdr", "rhohv", "phidp", "snr"), coding.period_deg).subset(is_usual)
            echo = _with_all_moments(facts, pairs[place][0], echo, coding, cloud_db)
            by_cell = classifier.fitted_classifier().classes_of(seen[place], features_of(seen[place], echo, seen))
            if "snr" in echo.moments:
                by_cell[classifier.is_receiver_noise(seen[place], echo.moments["snr"])] = EchoClass.NOISE
            classes[is_usual] = seen[place].cells.at_gates(by_cell)
        return np.asarray(classes)

    return in_threads(of_sweep, range(len(pairs)))


def _with_all_moments(facts: Facts, sweep: Sweep, echo: SweepEcho, coding: Coding, cloud_db: float) -> SweepEcho:
    names, moments = facts.fields.names, dict(echo.moments)
    for role in (role for role in CLASS_ROLES if names.get(role) != names["dbz"]):
        if (stored := facts.fields.undecoded(sweep, role)) and np.isfinite(values := stored.at(echo.gates.index)).any():
            moments[role] = plausible(role, values)
    moments["dbz"] = shifted(moments["dbz"], cloud_db)
    if "phidp" in moments and coding.degrees_per_unit != 1:
        moments["phidp"] = moments["phidp"] * np.float32(coding.degrees_per_unit)
    return replace(echo, moments=moments)


def _surveillance_cuts(facts: Facts, echoes: Sequence[Echo]) -> list[Sweep | None]:
    """The sweeps that have ρhv, and None for the others. If none has, the turns of split cuts without a velocity."""
    sweeps = facts.volume.sweeps
    if any("rhohv" in echo.values for echo in echoes):
        return [sweep if "rhohv" in echo.values else None for sweep, echo in zip(sweeps, echoes, strict=True)]

    def is_surveillance(sweep: Sweep) -> bool:
        is_split = twin_of(sweep, [other for other in sweeps if other is not sweep]) is not None
        return is_split and not np.isfinite(facts.fields.read_or_missing(sweep, "velocity")).any()

    return [sweep if is_surveillance(sweep) else None for sweep in sweeps]


def _entries_in_twin(sweep: Sweep, echo: Echo, twin: Sweep, twin_echo: Echo) -> IntArray:
    gates, reach_m = echo.gates(), twin.range_m[-1] + 1000 * twin.spacing_km
    ray, off_deg = nearest_ray(twin.azimuth_deg, sweep.azimuth_deg)
    looked = gates.per_gate(off_deg <= _LOOKED_STEPS * twin.ray_step_deg) & (sweep.range_m < reach_m)[gates.gate]
    whole = Gates(twin.shape, twin_echo.index).scatter(np.arange(1, twin_echo.index.size + 1, dtype=np.int32), 0)
    return np.asarray(whole[gates.per_gate(ray), twin.nearest_gate(sweep.range_m)[gates.gate]] * looked)


def _borrowed(sweep: Sweep, echo: Echo, twin: _Twin, twin_flags: IntArray, twin_classes: IntArray) -> IntArray:
    """Where the twin's gate is empty, the nearest one before it or behind it on the ray decides."""
    own = twin.take(twin_classes)
    # The sun moves on, and a radio link comes and goes, between the two turns.
    is_link = own == EchoClass.INTERFERENCE
    own[np.where(is_link, echo.flags == 0, twin.take(twin_flags) != 0)] = EchoClass.NO_ECHO
    known, unknown, gates = np.flatnonzero(own), np.flatnonzero(own == EchoClass.NO_ECHO), echo.gates()
    is_kept = (echo.get("dbz")[unknown] >= _UNSEEN_DBZ) & (echo.flags[unknown] == 0)
    own[unknown] = np.where(is_kept, EchoClass.PRECIPITATION, EchoClass.NOISE)
    if known.size:
        after = np.searchsorted(known, unknown)
        sides = known[np.clip([after - 1, after], 0, known.size - 1)]
        apart_km = np.abs(gates.index[sides] - gates.index[unknown]) * sweep.spacing_km
        apart_km[gates.ray[sides] != gates.ray[unknown]] = np.inf
        is_near = apart_km.min(axis=0) <= _BORROWED_KM
        own[unknown[is_near]] = own[np.where(apart_km[0] <= apart_km[1], *sides)[is_near]]
    return own


def _with_mapped_clutter(sweep: Sweep, echo: Echo, prior: Prior) -> Echo:
    by_elevation = prior.maps.get(CLUTTER_MAP, {})
    angle = None if sweep.is_rhi else same_elevation(by_elevation, sweep.median_elevation_deg)
    if angle is None or not echo.classes.any():
        return echo
    places, peaks_dbz = _unpacked_clutter(by_elevation[angle])
    has_z, classes = np.flatnonzero(echo.classes), echo.classes.copy()
    is_precipitation = classes[has_z] == EchoClass.PRECIPITATION
    mapped = has_z[outweighed(sweep_echo(sweep, echo), is_precipitation, places, peaks_dbz - prior.offsets.z_db)]
    classes[mapped] = EchoClass.CLUTTER
    return replace(echo, classes=classes, flags=echo.flags | _FLAGS.take(classes), mapped=mapped)


def packed_clutter(places: IntArray, peaks_dbz: IntArray) -> str:
    return pack_integers(np.array([np.diff(places, prepend=0), peaks_dbz]))


def _unpacked_clutter(text: str) -> tuple[IntArray, IntArray]:
    try:
        distances, peaks_dbz = unpack_integers(text).reshape(2, -1)
        places = np.ravel_multi_index([np.cumsum(distances)], [360 * MAP_KM])
    except (ValueError, TypeError) as error:
        raise FileError("the record's map of clutter is damaged; give the provenance as qcstage wrote it") from error
    return places, peaks_dbz


def _with_classes(echo: Echo, classes: IntArray) -> Echo:
    """A ray of even power is the sun's if it points at the sun. Any other must not be precipitation to be a link's."""
    if echo.flags.any():
        is_link = Flag.INTERFERENCE.set_in(echo.flags) & (classes > EchoClass.PRECIPITATION)
        classes = np.where(is_link, np.int8(EchoClass.INTERFERENCE), classes)
        classes[Flag.SUN.set_in(echo.flags) & (classes != EchoClass.NO_ECHO)] = EchoClass.SUN
    flags = _FLAGS.take(classes) | echo.flags & np.int8(Flag.SUN)
    return replace(echo, classes=classes, flags=flags)


_FLAGS = np.array(
    [
        Flag.NOT_METEOROLOGICAL * (own > EchoClass.PRECIPITATION) | Flag.INTERFERENCE * (own == EchoClass.INTERFERENCE)
        for own in EchoClass
    ],
    np.int8,
)
