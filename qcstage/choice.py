"""Which estimate each step gets: the first usable one among its sources."""

from collections.abc import Mapping
from typing import Any

from qcstage.errors import NoEvidenceError
from qcstage.evidence import Estimate, date_of, rounded
from qcstage.monitors.monitor import ALPHA, RADOME_LOSS, Z_OFFSET, ZDR_OFFSET, History, Occasion
from qcstage.profile.steps import StepName
from qcstage.provenance import STEP_VALUES, PassedOver, StepRecord
from qcstage.scene.radar import rain_ratios

# The quantity that each step asks its sources for.
_WANTS = {"zdr_offset": ZDR_OFFSET, "z_offset": Z_OFFSET, "wet_radome": RADOME_LOSS, "attenuation": ALPHA}


def choose(history: History, occasion: Occasion, notes: Mapping[str, str]) -> list[StepRecord]:
    """``notes`` says, by source, what went wrong on this run."""
    history = history.around(occasion.time_s)
    records = {step: _choose(history, occasion, notes, step) for step in history.profile.steps}
    if "z_offset" in records and "wet_radome" in records:
        _share_pairing(records["z_offset"], records["wet_radome"])
    return list(records.values())


def _share_pairing(offset: StepRecord, radome: StepRecord) -> None:
    """Where pairing gives only one of the two, it gives the rest of ΔZ0, so that the total is added once."""
    if (
        "values" not in offset
        or "values" not in radome
        or (offset["source"] == "pairing") == (radome["source"] == "pairing")
    ):
        return
    offset_db, loss_db = offset["values"]["offset_db"] or 0.0, radome["values"]["loss_db"] or 0.0
    if offset["source"] == "pairing":
        offset["values"]["offset_db"] = rounded(loss_db - offset["evidence"]["delta_z0_db"])
        offset["evidence"]["radome_from"] = radome["source"]
    elif radome["evidence"]["wet"]:
        radome["values"]["loss_db"] = rounded(max(radome["evidence"]["delta_z0_db"] + offset_db, 0))
        radome["evidence"]["radome_from"] = f"ΔZ0 less the offset from {offset['source']}"


def _choose(history: History, occasion: Occasion, notes: Mapping[str, str], step: StepName) -> StepRecord:
    passed_over: list[PassedOver] = []
    for source in getattr(history.profile, step).sources:
        try:
            estimate = _offer(history, occasion, step, source)
            return _applied(history, occasion, step, source, estimate) | {"passed_over": passed_over}
        except NoEvidenceError as reason:
            reasons = dict.fromkeys(each for each in (notes.get(source), str(reason)) if each)
            passed_over.append({"source": source, "reason": "; ".join(reasons)})
    summary = "; ".join(f"{each['source']}: {each['reason']}" for each in passed_over)
    return {"name": step, "status": "skipped", "reason": summary, "passed_over": passed_over}


def _offer(history: History, occasion: Occasion, step: StepName, source: str) -> Estimate:
    quantity, profile = _WANTS[step], history.profile
    if source in history.monitors:
        return history.monitors[source].offer(history, quantity, occasion)
    if source != "static":
        raise NoEvidenceError("the profile has no [[towers]]")
    if step == "attenuation":
        return Estimate(quantity, _known(rain_ratios(profile, occasion.radar)[0], occasion))
    if (static_db := getattr(profile, step).static_db) is None:
        raise NoEvidenceError(f"{step}.static_db is not set")
    return Estimate(quantity, static_db)


def _known(ratio: float | None, occasion: Occasion) -> float:
    if ratio is None:
        band = occasion.radar.band
        cause = (
            f"{band} band has no default ratios; set" if band else "the band is unknown; set radar.wavelength_cm, or"
        )
        raise NoEvidenceError(f"{cause} attenuation.alpha_db_per_deg and beta_db_per_deg")
    return ratio


def _applied(history: History, occasion: Occasion, step: StepName, source: str, estimate: Estimate) -> StepRecord:
    profile = history.profile
    values = {STEP_VALUES[step][0]: estimate.value if source == "static" else rounded(estimate.value)}
    record: StepRecord = {"name": step, "status": "applied", "source": source, "values": values}
    if step == "attenuation" and profile.attenuation:
        values["beta_db_per_deg"] = _known(rain_ratios(profile, occasion.radar)[1], occasion)
        record["method"] = profile.attenuation.method
    evidence: dict[str, Any] = {
        "date": date_of(estimate.day).isoformat(),
        "n": estimate.n,
        "stderr": rounded(estimate.stderr),
    }
    record["evidence"] = {} if source == "static" else evidence | estimate.details
    return record
