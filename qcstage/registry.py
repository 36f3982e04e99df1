"""Every step and every source. The profile, the schema, the blend, `check` and the report learn of them here.

An entry names its class as text, so that a run imports only what its profile asks for.
"""

from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Literal


@dataclass(frozen=True)
class Entry:
    location: str
    """The module and the class, as ``package.module:Class``."""
    table: str
    """The name of its table in the profile."""
    needs_freezing_level: bool = field(default=False, kw_only=True)
    uses_melting_layer: bool = field(default=False, kw_only=True)
    """Whether the layer is sought for it, although it can do without a freezing level."""

    def load(self) -> Any:
        module, _, name = self.location.partition(":")
        return getattr(import_module(module), name)


@dataclass(frozen=True)
class StepEntry(Entry):
    takes_maps: bool = False
    """Whether it takes a map from each of its sources, in place of the number from the first that has one."""
    maps_serve_sources: bool = False
    """Whether the sources get its maps even if `apply.steps` leaves the step out."""


@dataclass(frozen=True)
class SourceEntry(Entry):
    steps: tuple[str, ...] = ()
    """The steps that may list it among their `sources`."""
    derived: bool = False
    """Whether it is made from the estimates of other sources, so that the blend must leave it out."""
    many: bool = False
    """Whether the profile holds a list of its tables."""
    by_label: bool = False
    """Whether a step names one of those tables, as in ``external:ice``."""
    only_if_listed: bool = False
    """Whether it shares its table with a step, and runs only if that table's `sources` name it."""
    observes: bool = True
    """False for a series from outside, whose rows of a day are known before any volume of that day is."""
    looks_at: Literal["days", "latest volumes", "volume"] = "days"
    """What its offer to a volume rests on. The days are those that `apply.period` allows."""


_ZDR, _Z = "zdr_offset", "z_offset"

STEPS = {
    _ZDR: StepEntry("qcstage.steps.offsets:ZdrOffset", _ZDR),
    _Z: StepEntry("qcstage.steps.offsets:ZOffset", _Z),
    "wet_radome": StepEntry("qcstage.steps.wet_radome:WetRadome", "wet_radome"),
    "blockage": StepEntry("qcstage.steps.blockage.step:Blockage", "blockage", takes_maps=True, maps_serve_sources=True),
    "attenuation": StepEntry("qcstage.steps.attenuation.step:Attenuation", "attenuation", needs_freezing_level=True),
    "censor": StepEntry("qcstage.steps.censor:Censor", "censor", takes_maps=True, uses_melting_layer=True),
}
"""In the order in which they run."""

SOURCES = {
    "melting_layer": SourceEntry(
        "qcstage.sources.melting_layer:MeltingLayer", "melting_layer", uses_melting_layer=True
    ),
    "learned": SourceEntry(
        "qcstage.sources.blockage.learned:Learned",
        "blockage",
        ("blockage",),
        only_if_listed=True,
        uses_melting_layer=True,
    ),
    "terrain": SourceEntry("qcstage.sources.blockage.terrain:Terrain", "blockage", ("blockage",), only_if_listed=True),
    "clutter_map": SourceEntry("qcstage.sources.clutter_map:ClutterMap", "censor", ("censor",)),
    "birdbath": SourceEntry("qcstage.sources.birdbath:Birdbath", "birdbath", (_ZDR,)),
    "sun": SourceEntry("qcstage.sources.sun.source:Sun", "sun", (_ZDR, _Z), needs_freezing_level=True),
    "box_scan": SourceEntry("qcstage.sources.sun.box_scan:BoxScan", "sun", (_ZDR, _Z)),
    "tower": SourceEntry("qcstage.sources.tower:Towers", "towers", (_Z,), many=True),
    "clutter": SourceEntry("qcstage.sources.clutter:Clutter", "clutter", (_Z,)),
    "pairing": SourceEntry(
        "qcstage.sources.pairing.source:Pairing",
        "pairing",
        (_Z, "wet_radome", "attenuation"),
        looks_at="latest volumes",
        needs_freezing_level=True,
    ),
    "network": SourceEntry("qcstage.sources.network:Network", "network", (_Z,), uses_melting_layer=True),
    "satellite": SourceEntry("qcstage.sources.satellite.source:Satellite", "satellite", (_Z,), uses_melting_layer=True),
    "model": SourceEntry("qcstage.sources.radome_model:RadomeModel", "wet_radome", ("wet_radome",), looks_at="volume"),
    "light_rain": SourceEntry(
        "qcstage.sources.weather_zdr:LightRain", "light_rain", (_ZDR,), needs_freezing_level=True
    ),
    "dry_snow": SourceEntry("qcstage.sources.weather_zdr:DrySnow", "dry_snow", (_ZDR,), needs_freezing_level=True),
    "self_consistency": SourceEntry(
        "qcstage.sources.self_consistency:SelfConsistency", "self_consistency", (_Z,), needs_freezing_level=True
    ),
    "moments": SourceEntry("qcstage.sources.moments:Moments", "moments", uses_melting_layer=True),
    "external": SourceEntry(
        "qcstage.sources.external:External", "external", (_ZDR, _Z), many=True, by_label=True, observes=False
    ),
    "temperature": SourceEntry("qcstage.sources.temperature:Temperature", "temperature", (_ZDR, _Z), derived=True),
    "blend": SourceEntry("qcstage.estimation.blend:Blend", "blend", (_ZDR, _Z), derived=True),
}
"""In the order in which `estimate` lists them."""

STATIC = "static"
"""The source that stands for a number in the profile. Each step knows its own."""


def sources_for(step: str, *, derived: bool = True) -> list[str]:
    """The names of the sources that can serve a step. Without ``derived``, only those that measure."""
    return [
        name + ":" * entry.by_label
        for name, entry in SOURCES.items()
        if step in entry.steps and (derived or not entry.derived)
    ]
