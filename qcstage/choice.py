"""Which numbers each step gets."""

from qcstage.profile import Profile
from qcstage.provenance import StepRecord
from qcstage.scene.radar import RadarFacts
from qcstage.science.bands import RAIN_RATIOS


def choose(profile: Profile, radar: RadarFacts) -> list[StepRecord]:
    return [_choose(profile, radar, step) for step in profile.steps]


def _choose(profile: Profile, radar: RadarFacts, step: str) -> StepRecord:
    table = getattr(profile, step)
    if step != "attenuation":
        values, lack = {"offset_db": table.static_db}, f"{step}.static_db is not set"
    else:
        ratios, lack = RAIN_RATIOS.get(radar.band or ""), "the band is unknown; set radar.wavelength_cm"
        names = ("alpha_db_per_deg", "beta_db_per_deg")
        values = {
            name: getattr(ratios, name, None) if getattr(table, name) is None else getattr(table, name)
            for name in names
        }
    if None in values.values():
        return {"name": step, "status": "skipped", "reason": f"static: {lack}"}
    return {"name": step, "status": "applied", "source": "static", "values": values}
