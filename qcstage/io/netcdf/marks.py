"""The attributes by which a corrected volume can be seen, and restored, as it was measured."""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any

ASSUMED_TIMES = "qcstage_assumed_ray_times"
"""A global attribute of a volume whose own file had no time for each ray."""
PROVENANCE = "qcstage_provenance"
ADDED = "qcstage_added"
MEASURED_NAME = "qcstage_measured_name"
COORDINATES = {"coordinates": "elevation azimuth range"}
"""CF/Radial 1.4, section 4.10, asks this of every field."""
CONVERTED = "qcstage_converted"
"""Marks a file that qcstage made anew, and not as a copy. In ODIM, its units surely are those of its version."""
INPUT_VALUES = "qcstage_input_values"
"""What a variable held before it got the profile's value."""
UNMEASURED = "qcstage_unmeasured_edges"
"""A converted volume's variable of the places in its flattened Z where a run of "no data" starts or ends."""
ABSENT = "(none)"
"""The saved value of an attribute that the input did not have."""
ANCILLARY = "ancillary_variables"
_SAVED = "qcstage_measured_"
_HISTORY_MARK = " qcstage "


def of_layout(azimuth_deg: Any, n_gates: int) -> str:
    """It changes if another program cuts or sorts the file. The places in ``UNMEASURED`` then no longer hold."""
    return f"{zlib.crc32(azimuth_deg.astype('<f4').tobytes()):08x} {n_gates}"


def with_ancillaries(attributes: Mapping[str, Any], names: Iterable[str]) -> str:
    """A field's list of its quality fields, with these added."""
    return " ".join(dict.fromkeys([*str(attributes.get(ANCILLARY, "")).split(), *names]))


def qualifying(names: Iterable[str]) -> dict[str, str]:
    """The attributes of a quality field of these fields."""
    return {"is_quality_field": "true", "qualified_variables": " ".join(names)}


def set_aside(name: str, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a field that gives up its name. No reader can then take it for the corrected one."""
    marked = {
        _SAVED + key if key in ("standard_name", "long_name") else key: value for key, value in attributes.items()
    }
    return marked | {MEASURED_NAME: name, "long_name": f"{name} as measured, before qcstage"}


def replaced(attributes: Mapping[str, Any], key: str, value: Any) -> dict[str, Any]:
    return {**attributes, _SAVED + key: attributes.get(key, ABSENT), key: value}


def as_measured(attributes: Mapping[str, Any]) -> dict[str, Any]:
    ours = {MEASURED_NAME, "long_name"} if MEASURED_NAME in attributes else {INPUT_VALUES}
    kept = {key: value for key, value in attributes.items() if key not in ours}
    saved = {key.removeprefix(_SAVED): value for key, value in kept.items() if key.startswith(_SAVED)}
    restored = {key: value for key, value in kept.items() if not key.startswith(_SAVED)} | saved
    return {key: value for key, value in restored.items() if not (key in saved and str(value) == ABSENT)}


def measured_names(attributes_by_name: Mapping[str, Mapping[str, Any]]) -> dict[str, str]:
    """For each variable of the measured volume, the name under which it stands now."""
    return {
        str(attributes.get(MEASURED_NAME, name)): name
        for name, attributes in attributes_by_name.items()
        if ADDED not in attributes
    }


def with_record(attributes: Mapping[str, Any], provenance: str, created: str, summary: str) -> dict[str, str]:
    """The global attributes that a run sets."""
    before = f"{attributes['history']}\n" if "history" in attributes else ""
    return {"history": f"{before}{created}{_HISTORY_MARK}{summary}", PROVENANCE: provenance}


def with_field_names(attributes: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """The global attributes that keep a list of the fields true, if the volume has one."""
    listed = {key: value for key, value in attributes.items() if key == "field_names"}
    return replaced(listed, "field_names", ", ".join(names)) if listed else {}


def without_record(attributes: Mapping[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in as_measured(attributes).items() if key != PROVENANCE}
    lines = str(kept.get("history", "")).split("\n")
    ours = [place for place, line in enumerate(lines) if line[20:].startswith(_HISTORY_MARK)]
    if PROVENANCE in attributes and ours:
        del lines[ours[-1]], kept["history"]
        if lines:
            kept["history"] = "\n".join(lines)
    return kept


MALFUNCTION, RADAR_MESSAGE = "odim_malfunc", "odim_radar_msg"
"""ODIM's `how/malfunc` and `how/radar_msg` as global attributes, which a converted volume keeps."""


def is_true(flag: Any) -> bool:
    """ODIM asks for "True", and writers also use these."""
    return str(flag).strip().lower() in ("true", "1", "1.0", "yes", "y")


def malfunction_in(*attributes: Mapping[str, Any]) -> str | None:
    """The radar's own message, if any of these sets of global attributes marks a fault."""
    marked = (own for own in attributes if is_true(own.get(MALFUNCTION)))
    return next((" ".join(str(own.get(RADAR_MESSAGE, "")).split()) or "it gives no message" for own in marked), None)


def fault_marks(message: str | None) -> dict[str, str]:
    return {MALFUNCTION: "True", RADAR_MESSAGE: message} if message else {}
