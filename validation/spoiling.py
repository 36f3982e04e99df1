"""Real volumes with one thing spoilt, and whether the result then keeps to its stated error or names the cause."""

import re
from dataclasses import dataclass, replace

import numpy as np
import tomli

from qcstage.io.readers.formats import open_volume
from qcstage.site_setup.draft import draft_profile
from qcstage.volume.facts import settle_facts
from qcstage.volume.model import ALL_RAYS
from validation.paths import DATA
from validation.profiles import profile_of
from validation.runs import corrected

# Each volume's files, its wavelength in cm, its freezing level in m, and its ZDR offset in dB.
VOLUMES = {
    "okinawa": ("rain/jma_okinawa_*", 5.6, 5000, 0.0),
    "boxpol": ("rain/boxpol.mvol", 3.2, 3700, 0.0),
    "monte_lema": ("rain/monte_lema_hail.nc", 5.5, 4100, 0.0),
    "surgavere": ("rain/surgavere.RAW", 5.3, 3000, -2.1),
    "nuist": ("rain/nuist_rhi.nc", 5.5, 2450, 0.0),
    "albert_head": ("rain/albert_head.h5", 3.2, 1500, 0.0),
    "blainville": ("echoes/files/blainville/*", 10.6, 4200, 0.0),
    "harvey": ("storms/kcrp*", 10.7, 5200, 0.0),
    "ksrx": ("storms/ksrx*", 10.7, 4200, 0.0),
    "armor": ("pair/armor.nc", 5.3, 3900, 0.0),
    "corozal": ("rain/corozal.RAW", 5.3, 4450, 0.0),
    "chenies": ("chenies/sweep_0.5deg.nc", 5.3, 2750, 0.0),
}
# What a warning must hold to name each cause. Z and the phase are judged against each other.
CAUSES = {
    "dbz": r"\bZ\b|reflectivity|fields\.dbz",
    "zdr": "ZDR|differential reflectivity",
    "phidp": "phase",
    "rhohv": "ρhv|correlation",
    "snr": "SNR",
    "wavelength": "wavelength",
    "level": "freezing level",
}
# The values between which each moment's constant and its noise lie.
SPANS = {"dbz": (0, 60), "zdr": (-4, 6), "phidp": (0, 360), "rhohv": (0, 1), "snr": (0, 60)}


@dataclass(frozen=True)
class Spoiling:
    what: str
    how: str = "missing"
    amount: float = 0.0
    """A factor, an offset in dB, or for a constant its place in the moment's span, from 0 to 1."""

    def of(self, values, random):
        low, high = SPANS[self.what]
        if self.how == "noise":
            return 0 * values + random.uniform(low, high, values.shape).astype("f4")
        if self.how == "constant":
            return 0 * values + np.float32(low + self.amount * (high - low))
        return values * np.float32(self.amount) if self.how == "scaled" else values + np.float32(self.amount)


class RealVolume:
    """In memory and without its known ZDR offset, under the profile that `init` drafts before it is spoilt."""

    def __init__(self, name, exact_z=False):
        pattern, self.wavelength_cm, self.level_m, zdr_db = VOLUMES[name]
        with open_volume(sorted(DATA.glob(pattern))) as opened:
            volume, self.names = opened.volume, settle_facts(opened.volume, profile_of()).fields.names
            self.names.pop("dbz_unfiltered", None)
            self.arrays = [{name: own.read(name, ALL_RAYS) for name in self.names.values()} for own in volume.sweeps]
        for arrays in self.arrays if zdr_db else ():
            arrays[self.names["zdr"]] = arrays[self.names["zdr"]] - np.float32(zdr_db)
        sweeps = [replace(own, instrument=replace(own.instrument, wavelength_cm=None)) for own in volume.sweeps]
        self.volume = replace(volume, sweeps=sweeps)
        self.draft = tomli.loads("\n".join(draft_profile(self.spoilt(Spoiling("nothing")))[0]))
        self.draft |= {"censor": {}, "output": {"quality": True}}
        self.draft["z_offset"]["zero_is_unknown"] = not exact_z
        del self.draft["store"]
        self.fields, self.provenance = self.result(Spoiling("nothing"))
        self.rain = (self.fields["dbz"] >= 15) & (self.fields["flags"] & 12 == 0)

    def spoilt(self, spoiling, seed=0):
        random, spoilt = np.random.default_rng(seed), self.names.get(spoiling.what)
        kept = [name for name in self.names.values() if name != spoilt or spoiling.how != "missing"]

        def sweep_of(sweep, arrays):
            if spoilt in kept and arrays[spoilt] is not None:
                arrays = arrays | {spoilt: spoiling.of(arrays[spoilt], random)}
            return sweep.with_reader(lambda name, rays: None if arrays[name] is None else arrays[name][rays])

        return replace(
            self.volume,
            fields={name: self.volume.fields[name] for name in kept},
            sweeps=list(map(sweep_of, self.volume.sweeps, self.arrays)),
        )

    def result(self, spoiling, seed=0):
        radar = self.draft["radar"] | ({} if spoiling.what == "wavelength" else {"wavelength_cm": self.wavelength_cm})
        environment = {} if spoiling.what == "level" else {"freezing_level_m": self.level_m}
        return corrected(self.spoilt(spoiling, seed), self.draft | {"radar": radar, "environment": environment})

    def outcome(self, spoiling, seed=0):
        """The share of the rain that is within three stated errors, and the new warnings that name the cause."""
        fields, provenance = self.result(spoiling, seed)
        shares = [0.0] * ("dbz" not in fields)
        for role in {"dbz", "zdr"} & fields.keys():
            rain = self.rain & np.isfinite(self.fields[role])
            # The output's own steps are 0.01 dB.
            within = (
                np.abs(fields[role] - self.fields[role]) <= 3 * fields[f"{role}_stderr"] + 0.01
                if f"{role}_stderr" in fields
                else ~rain
            )
            shares.append(float(within[rain].mean()))
        known = [re.sub(r"[-+\d.]+", "", warning) for warning in self.provenance["warnings"]]
        new = [warning for warning in provenance["warnings"] if re.sub(r"[-+\d.]+", "", warning) not in known]
        return min(shares), [warning for warning in new if re.search(CAUSES[spoiling.what], warning)]
