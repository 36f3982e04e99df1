"""A commented profile from what a volume tells. What it doesn't tell is marked, never guessed."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from qcstage.io.readers.coordinates import VERTICAL_DEG
from qcstage.io.text.plain import UNREADABLE, toml_string
from qcstage.profile import Profile
from qcstage.site_setup.folder import Folder
from qcstage.site_setup.tower_finder import Candidate
from qcstage.steps.offsets import ZdrOffsetTable
from qcstage.steps.unknowns import Residuals
from qcstage.volume.analysis import Analysis, analyse
from qcstage.volume.broken_moments import MOST_STATIC_ZDR_DB
from qcstage.volume.correction import no_corrections
from qcstage.volume.facts import KM_CONSTANT_DB, Facts, settle_facts
from qcstage.volume.model import Instrument, Site, Volume
from qcstage.volume.plan import Prior
from qcstage.volume.residuals import Residual

# Judgement: a radar constant for range in km is about 70 dB, so one within these limits is for range in m.
_METRES_CONSTANT_DB = (-40.0, 40.0)

# Judgement: no land lies outside these heights, so the user must fill in another altitude.
_LOWEST_LAND_M, _HIGHEST_LAND_M = -500, 9000

# Judgement: Gabella's limits on the daily median Z of the Cimetta tower also lie 4 dB apart.
_TOWER_LIMIT_DB = 2

# Judgement: a drafted ZDR offset may be wrong, and may drift, by this much together.
_ROOM_DB = 2


def _key(name: str, value: float | None, example: str, digits: int = 3) -> str:
    return (
        f"# {name} = {example}  # FILL IN: the file doesn't say"
        if value is None
        else f"{name} = {round(value, digits)}"
    )


def attenuation_warning(facts: Facts) -> str | None:
    name = facts.fields.names.get("dbz")
    if name and facts.volume.fields[name].says_attenuation_corrected(name):
        return f"{name} says that it is corrected for attenuation already; the attenuation step would correct it twice"
    return None


def draft_profile(volume: Volume, folder: Folder | None = None) -> tuple[list[str], list[str]]:
    """Its lines, and warnings."""
    name = volume.site.name or "radar"
    bare = Profile.model_validate({"site": {"name": "radar"}, "melting_layer": {}})
    facts = analyse(settle_facts(volume, bare), bare, Prior())
    residuals = Residuals.of(facts, no_corrections(facts))
    offset = residuals.zdr if residuals.zdr and residuals.zdr.is_plain and not facts.why_no_evidence else None
    lines = [
        "# Made by qcstage init. It works as it stands; look for FILL IN and CHECK.",
        "schema_version = 1",
        *_site(volume.site),
        *_radar(volume),
        *(_input(folder) if folder else ()),
        "",
        "[fields]",
        *_fields(facts),
        "",
        "[environment]",
        "# The freezing level is measured from the melting layer. A level that is given here wins:",
        "# freezing_level_m = 3000  # or twelve monthly values, a CSV series or a temperature field",
        "",
        "[store]",
        f'path = "{re.sub("[^a-z0-9]+", "_", name.lower()).strip("_")[:60] or "radar"}.sqlite"',
        "",
        "[apply]",
        "confirm_jumps = true  # a sudden change of an offset waits for a second source or a second day",
        *_steps(facts, offset),
        "",
        "[check]",
        "max_silence_hours = 2  # an older last volume raises an alarm",
        "",
        "[sun]  # watches the receiver and the pointing",
        "",
        "[moments]  # watches ρhv, the system phase, the sensitivity and interference",
        "",
        "# [blockage]  # learns the loss behind hills and buildings from the rain",
        "# [censor]  # removes clutter, insects, noise and radio links",
    ]
    return lines, list(_warnings(facts, residuals, offset))


def _warnings(facts: Analysis, residuals: Residuals, offset: Residual | None) -> Iterator[str]:
    yield from filter(None, [attenuation_warning(facts)])
    if facts.volume.malfunction:
        yield "the radar marks this volume as faulty, so its data may mislead; draft the profile from another volume"
    for role, fault in facts.broken.items():
        cure = "check it, or name another as fields.dbz" if role == "dbz" else f"the draft sets fields.{role} = false"
        yield f"this volume has widespread echo, but {fault}; {cure}"
    yield from (f"{fault}; qcstage leaves it out there by itself" for fault in facts.sweep_faults)
    # The draft takes the ZDR offset out.
    yield from replace(residuals, zdr=None).warnings([])
    if offset:
        yield (
            f"the precipitation shows a ZDR offset of {offset.value_db:+.1f} dB, which is drafted as "
            "zdr_offset.static_db; check it"
        )


def _fields(facts: Analysis) -> Iterator[str]:
    yield from (f"{role} = {toml_string(field)}" for role, field in facts.fields.names.items())
    for role, fault in facts.broken.items():
        if role != "dbz":
            # A field's name may hold a line break.
            yield f"{role} = false  # CHECK: switched off, because {' '.join(fault.split())}"


def _input(folder: Folder) -> Iterator[str]:
    yield from ("", "[input]")
    if folder.pattern != "*":
        yield f"pattern = {toml_string(folder.pattern)}  # CHECK: it leaves out the files that are not of this radar"
    if len(folder.example.paths) == 1:
        yield "join_parts = false  # each file is a whole volume"
        return
    yield f"join_parts = true  # a volume comes in {len(folder.example.paths)} files"
    yield "# max_wait_s = 300  # without it, watch learns how long to wait for a part"


def _site(site: Site) -> Iterator[str]:
    name = site.name.replace("\0", "").replace(UNREADABLE, "_").strip() or "radar"
    yield from ("", "[site]", f"name = {toml_string(name)}" + ("" if site.name else "  # FILL IN"))
    if math.isnan(site.latitude_deg):
        yield from (_key("latitude", None, "48.0"), _key("longitude", None, "11.0"), _key("altitude_m", None, "100"))
        return
    if site.mobile:
        yield "# The radar moves, so it has no position here."
        return
    yield f"latitude = {site.latitude_deg:.5f}  # leave all three out for a mobile radar"
    yield f"longitude = {(site.longitude_deg + 180) % 360 - 180:.5f}"
    yield _key(
        "altitude_m", site.altitude_m if _LOWEST_LAND_M <= site.altitude_m <= _HIGHEST_LAND_M else None, "100", 1
    )


def _converted_db(constant_db: float | None) -> tuple[float | None, str]:
    """To our convention, with what was done."""
    if constant_db is None or not abs(constant_db) <= KM_CONSTANT_DB[1]:
        return None, ""
    if constant_db < _METRES_CONSTANT_DB[0]:
        return -constant_db, f"negated from the file's {constant_db:.2f}"
    if constant_db < _METRES_CONSTANT_DB[1]:
        return constant_db + 60, f"converted from the file's {constant_db:.2f}, taken to be for range in m"
    return constant_db, "as in the file"


def _radar(volume: Volume) -> Iterator[str]:
    known = volume.instrument
    pulses = {
        round(instrument.pulse_width_us or 0, 2): instrument
        for sweep in volume.sweeps
        if (instrument := sweep.instrument).pulse_width_us
    }
    yield from (
        "",
        "[radar]",
        _key("wavelength_cm", known.wavelength_cm, "5.3"),
        _key("beamwidth_deg", known.beamwidth_h_deg, "1.0"),
    )
    yield "# These serve the sun's Z offset. dBZ = dBm + constant + 20 log10(km) + 2 * gas * km"
    yield from _by_pulse(known) if len(pulses) < 2 else ()
    yield _key("antenna_gain_db", known.antenna_gain_db, "45.0", 2)
    gas = known.gas_attenuation_db_per_km
    yield _key("gas_attenuation_db_per_km", gas, "0.008", 4) + (
        "  # CHECK: one way, half of a two-way figure" if gas else ""
    )
    yield _key("receive_loss_db", known.receive_loss_db, "0.0", 2)
    for width_us, instrument in pulses.items() if len(pulses) > 1 else ():
        yield from ("", "[[radar.pulses]]", f"width_us = {width_us}", *_by_pulse(instrument))


def _by_pulse(known: Instrument) -> Iterator[str]:
    (h_db, how), (v_db, _) = (_converted_db(known.radar_constant_h_db), _converted_db(known.radar_constant_v_db))
    if h_db is None:
        yield _key("radar_constant_db", None, "70.0")
    else:
        value = f"{{ h = {h_db:.2f}, v = {v_db:.2f} }}" if v_db else f"{h_db:.2f}"
        yield f"radar_constant_db = {value}  # CHECK: {how}"
    yield _key("bandwidth_mhz", known.bandwidth_mhz, "2.0")


def _static_zdr(offset: Residual) -> Iterator[str]:
    yield (
        f"static_db = {np.clip(offset.value_db, -MOST_STATIC_ZDR_DB, MOST_STATIC_ZDR_DB):.1f}  "
        f"# CHECK: the precipitation of this volume shows it, to about {offset.stderr_db:.1f} dB"
    )
    if (most_db := math.ceil(abs(offset.value_db) + _ROOM_DB)) > ZdrOffsetTable().max_abs_db:
        yield f"max_abs_db = {most_db:.1f}  # so that a measured offset of that size is usable"


def _steps(facts: Facts, offset: Residual | None) -> Iterator[str]:
    static = "static_db = 0.0  # FILL IN if known: measured minus true"
    unknown = "zero_is_unknown = true  # so the stated errors allow for an offset; remove it if 0 was measured"
    if not facts.fields.lack("zdr"):
        vertical = any(sweep.median_elevation_deg >= VERTICAL_DEG and not sweep.is_rhi for sweep in facts.volume.sweeps)
        sources = (
            ["birdbath"] * vertical + ["light_rain"] * (not facts.fields.lack("dbz", "rhohv", "phidp")) + ["static"]
        )
        hint = "" if vertical else '  # put "birdbath" first if the radar scans vertically'
        yield from ("", "[zdr_offset]", f"sources = {json.dumps(sources)}{hint}")
        yield from _static_zdr(offset) if offset else [static, unknown]
    if not facts.fields.lack("dbz"):
        yield from ("", "[z_offset]", 'sources = ["static"]', static, unknown)
    if not facts.fields.lack("dbz", "phidp"):
        off = "# " if attenuation_warning(facts) else ""
        yield from ("", *["# CHECK: the file says that Z is corrected for attenuation already."] * bool(off))
        yield f"{off}[attenuation]" + (
            "  # its ratios follow the drops, unless they are given here"
            if facts.radar.band
            else "  # runs once radar.wavelength_cm is filled in"
        )


def tower_tables(candidates: Sequence[Candidate]) -> Iterator[str]:
    for number, candidate in enumerate(candidates, 1):
        rhohv = f", rhohv {candidate.rhohv_median:.4f}" if candidate.rhohv_median >= 0 else ""
        yield f"[[towers]]  # in {candidate.n_sweeps} sweeps: CoV {candidate.cov:.2f}{rhohv}"
        yield f'name = "tower_{number}"'
        yield f"azimuth_deg = {candidate.azimuth_deg:.2f}"
        yield f"range_km = {candidate.range_km:.3f}"
        yield f"elevation_deg = {candidate.geometry.elevation_deg:.1f}"
        yield f"reference_dbz = {candidate.median_dbz:.1f}"
        yield f"reference_gate_m = {1000 * candidate.geometry.spacing_km:.4g}"
        low_dbz, high_dbz = candidate.median_dbz - _TOWER_LIMIT_DB, candidate.median_dbz + _TOWER_LIMIT_DB
        yield f"dbz_h_median = [{low_dbz:.1f}, {high_dbz:.1f}]"
        yield ""
