"""One module a source: from a volume to evidence, and from a day's evidence to estimates."""

from importlib import import_module
from typing import Any

from qcstage.monitors.monitor import History, Monitor
from qcstage.profile import Profile
from qcstage.store.ledger import Ledger

# The table of the profile that switches each on, its module and its class. Only those that run are imported.
MONITORS = (
    ("birdbath", "birdbath", "Birdbath"),
    ("sun", "sun", "Sun"),
    ("sun", "box_scan", "BoxScan"),
    ("towers", "tower", "Towers"),
    ("clutter", "clutter", "Clutter"),
    ("pairing", "pairing", "Pairing"),
    ("wet_radome", "radome_model", "RadomeModel"),
    ("light_rain", "weather_zdr", "LightRain"),
    ("dry_snow", "weather_zdr", "DrySnow"),
    ("self_consistency", "self_consistency", "SelfConsistency"),
    ("temperature", "temperature", "Temperature"),
    ("blend", "blend", "Blend"),
)


def monitors_of(profile: Profile) -> dict[str, Monitor[Any]]:
    monitors = (
        getattr(import_module(f"{__name__}.{module}"), kind)(profile, getattr(profile, table))
        for table, module, kind in MONITORS
        if getattr(profile, table)
    )
    return {monitor.name: monitor for monitor in monitors}


def history_of(profile: Profile, ledger: Ledger) -> History:
    return History(profile, monitors_of(profile), ledger)
