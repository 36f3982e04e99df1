"""One module a source: from a volume to evidence, and from a day's evidence to estimates."""

from typing import Any

from qcstage.monitors.birdbath import Birdbath
from qcstage.monitors.blend import Blend
from qcstage.monitors.box_scan import BoxScan
from qcstage.monitors.clutter import Clutter
from qcstage.monitors.monitor import History, Monitor
from qcstage.monitors.pairing import Pairing
from qcstage.monitors.radome_model import RadomeModel
from qcstage.monitors.self_consistency import SelfConsistency
from qcstage.monitors.sun import Sun
from qcstage.monitors.temperature import Temperature
from qcstage.monitors.tower import Towers
from qcstage.monitors.weather_zdr import DrySnow, LightRain
from qcstage.profile import Profile
from qcstage.store.ledger import Ledger

# Each monitor, and the table of the profile that switches it on.
MONITORS: dict[type[Monitor[Any]], str] = {
    Birdbath: "birdbath",
    Sun: "sun",
    BoxScan: "sun",
    Towers: "towers",
    Clutter: "clutter",
    Pairing: "pairing",
    RadomeModel: "wet_radome",
    LightRain: "light_rain",
    DrySnow: "dry_snow",
    SelfConsistency: "self_consistency",
    Temperature: "temperature",
    Blend: "blend",
}


def monitors_of(profile: Profile) -> dict[str, Monitor[Any]]:
    return {
        kind.name: kind(profile, table)
        for kind, name in MONITORS.items()
        if (table := getattr(profile, name))
    }


def history_of(profile: Profile, ledger: Ledger) -> History:
    return History(profile, monitors_of(profile), ledger)
