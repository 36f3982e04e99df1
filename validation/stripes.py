"""Stripes, and the path sum of KDP, in real PPIs with rain.

A ray's stripe is the mean of a field less that of its two neighbours, over the rain behind more than 10° of phase.
A right correction leaves the stripes no larger than they were measured.
"""

import numpy as np

from validation.runs import corrected
from validation.scores import rms

# The freezing level in m, and the wavelength in cm of a file that does not give it.
VOLUMES = {
    "rain/jma_okinawa_*": (5000, None),
    "rain/monte_lema_hail.nc": (4100, None),
    "rain/monte_lema_volume/*": (4100, None),
    "rain/albert_head.h5": (1500, 3.2),
    "rain/boxpol.mvol": (3500, None),
    "rain/surgavere.RAW": (3000, None),
    "rain/corozal.RAW": (4450, None),
    "rain/KLBB*": (3950, 10.7),
    "rain/klot_chunks/*": (4500, 10.7),
    "pair/armor.nc": (3900, 5.3),
    "chenies/sweep_0.5deg.nc": (2750, None),
}
FEWEST_GATES, FEWEST_RAYS = 40, 10


def stripes_db(field, used):
    """For each ray that has enough gates."""
    used = used[1:-1] & used[:-2] & used[2:]
    excess = np.where(used, field[1:-1] - (field[:-2] + field[2:]) / 2, np.nan)
    return np.nanmean(excess[np.isfinite(excess).sum(axis=1) > FEWEST_GATES], axis=1)


def figures(volume, level_m, wavelength_cm, text=""):
    """For each PPI with enough rain: its elevation, the stripes of Z and of ZDR as multiples of the measured ones,
    and twice the path sum of KDP as a share of the phase."""
    radar = f"[radar]\nwavelength_cm = {wavelength_cm}\n" if wavelength_cm else ""
    text = f"{radar}[environment]\nfreezing_level_m = {level_m}\n[output]\nkdp = true\n[attenuation]\n{text}"
    fields, record = corrected(volume, text)
    first, rows = 0, []
    for sweep in volume.sweeps:
        ours = {name: each[first : first + sweep.shape[0], : sweep.shape[1]] for name, each in fields.items()}
        first += sweep.shape[0]
        dbz, zdr_db, rhohv = (sweep.read_or_missing(record["fields"].get(role, "")) for role in ("dbz", "zdr", "rhohv"))
        used = (dbz > 15) & (rhohv > 0.95) & (ours["phidp"] > 10)
        if sweep.is_rhi or stripes_db(zdr_db, used).size < FEWEST_RAYS:
            continue
        growth = [
            rms(stripes_db(ours[name], used)) / rms(stripes_db(each, used))
            for name, each in (("dbz", dbz), ("zdr", zdr_db))
        ]
        # The phase stops at the freezing level, and KDP goes on in the ice.
        is_rising = ours["phidp"] < ours["phidp"][:, -1:]
        rays = ours["phidp"][:, -1] > 20
        summed_deg = 2 * sweep.spacing_km * np.nansum((ours["kdp"] * is_rising)[rays])
        rows.append((sweep.median_elevation_deg, *growth, summed_deg / (ours["phidp"][rays, -1].sum() or np.nan)))
    return np.array(rows).reshape(-1, 4)
