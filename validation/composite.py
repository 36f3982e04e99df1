"""A composite of the lowest sweeps by the highest quality index, from ODIM outputs that h5py reads."""

from dataclasses import dataclass

import h5py
import numpy as np
import pyproj

from validation.paths import DATA

NETWORKS = {
    "Belgium": [[DATA / f"pair/{name}.h5"] for name in ("wideumont", "helchteren", "jabbeke")],
    **{
        f"Catalonia {number + 1}": [
            sorted((DATA / "network" / name).glob("*"))[3 * number : 3 * number + 3]
            for name in ("CDV", "LMI", "PBE", "PDA")
        ]
        for number in range(5)
    },
}
ODIM = '[output]\nformat = "odim"\nodim_source = "NOD:xxxxx"\nquality = true\n'
RAIN_DBZ, DRY_DBZ, _CELL_M, _REACH_M = 10, -99, 2000, 300_000


def shadow(azimuth_deg):
    """A wall that takes the low sweeps over 60°."""
    sector = f"azimuth_deg = [{azimuth_deg % 360}, {(azimuth_deg + 60) % 360}], below_deg = 2, from_km = 0.5"
    return f'[blockage]\nsources = ["terrain"]\nsectors = [{{ {sector}, loss_db = 40 }}]\n'


def lowest_sweep(file):
    """The first of the lowest, and its groups by quantity."""
    names = sorted((name for name in file if name.startswith("dataset")), key=lambda name: int(name[7:]))
    sweep = min((file[name] for name in names), key=lambda sweep: round(sweep["where"].attrs["elangle"], 1))
    groups = (own for name, own in sweep.items() if name[:4] in ("data", "qual"))
    return sweep, {bytes(np.bytes_(own["what"].attrs.get("quantity", ""))): own for own in groups}


def cast_shadow(path, azimuth_deg):
    """Takes the echoes out of an ODIM file, as that wall would."""
    with h5py.File(path, "r+") as file:
        for name, group in lowest_sweep(file)[1].items():
            if name in (b"DBZH", b"TH"):
                codes = group["data"][...]
                row_deg = (np.arange(len(codes)) + 0.5) * 360 / len(codes)
                codes[(row_deg - azimuth_deg) % 360 < 60, 1:] = group["what"].attrs["undetect"]
                group["data"][...] = codes


@dataclass(frozen=True)
class Layers:
    """Each has a map for each radar."""

    dbz: np.ndarray
    """NaN for `nodata` and out of range."""
    code: np.ndarray
    km: np.ndarray
    azimuth_deg: np.ndarray

    @classmethod
    def of(cls, paths):
        sites = []
        for path in paths:
            with h5py.File(path) as file:
                sites.append([file["where"].attrs[key] for key in ("lon", "lat")])
        grid = pyproj.Proj(proj="aeqd", lon_0=sites[0][0], lat_0=sites[0][1])
        axes_m = [np.arange(own.min() - _REACH_M, own.max() + _REACH_M, _CELL_M) for own in grid(*np.transpose(sites))]
        places_deg = grid(*np.meshgrid(*axes_m), inverse=True)
        return cls(*map(np.array, zip(*map(_layer, paths, sites, [places_deg] * len(paths)), strict=True)))

    def chosen(self, rank):
        """By the highest rank among the radars that have data. A tie goes to the first radar, as in BALTRAD."""
        return np.take_along_axis(self.dbz, np.where(np.isnan(self.dbz), -np.inf, rank).argmax(0)[None], 0)[0]

    def rain_shown_dry(self):
        """As a share of the nearest radar's rain."""
        return np.mean(self.chosen(self.code)[self.chosen(-self.km) >= RAIN_DBZ] == DRY_DBZ)

    def dry_shown_as_rain(self):
        """As a share of the clear sky within 60 km of a radar."""
        clear = (self.chosen(-self.km) == DRY_DBZ) & (np.where(np.isnan(self.dbz), np.inf, self.km).min(0) < 60)
        return np.mean(self.chosen(self.code)[clear] >= RAIN_DBZ)

    def filled(self, radar, azimuth_deg):
        """Of the rain that the nearest other radar sees in a radar's shadow: the share that is shown, and the cells."""
        behind = ((self.azimuth_deg[radar] - azimuth_deg) % 360 < 60) & np.isfinite(self.km[radar])
        others = Layers(*(np.delete(own, radar, 0) for own in vars(self).values()))
        rain = behind & (others.chosen(-others.km) >= RAIN_DBZ)
        return np.sum(self.chosen(self.code)[rain] > DRY_DBZ) / max(rain.sum(), 1), int(rain.sum())


def _layer(path, site_deg, places_deg):
    azimuth_deg, _, range_m = pyproj.Geod(ellps="WGS84").inv(*np.broadcast_arrays(*site_deg, *places_deg))
    with h5py.File(path) as file:
        sweep, groups = lowest_sweep(file)
        (n_rays, n_gates), what = groups[b"DBZH"]["data"].shape, dict(groups[b"DBZH"]["what"].attrs)
        gate = (range_m / sweep["where"].attrs["rscale"]).astype(int)
        at = (azimuth_deg % 360 / 360 * n_rays).astype(int) % n_rays, gate.clip(max=n_gates - 1)
        codes, index = (groups[name]["data"][...][at] for name in (b"DBZH", b"QIND"))
    dbz = np.where(codes == what["undetect"], DRY_DBZ, codes * what["gain"] + what["offset"])
    dbz[(gate >= n_gates) | (codes == what["nodata"])] = np.nan
    return dbz, index.astype(float), np.where(gate < n_gates, range_m / 1000, np.inf), azimuth_deg
