"""The same job by wradlib's route, with xradar for the files: peer_wradlib.py IN OUT.

wradlib has no ZPHI of its own, so Testud's formula is written out, as in its example notebook.
"""

import sys

import numpy as np
import wradlib
import xradar

ALPHA, BETA, B = 0.02, 0.004, 0.78

source, target = sys.argv[1:]
tree = xradar.io.open_cfradial1_datatree(source)
for name in [name for name in tree.children if name.startswith("sweep")]:
    sweep = tree[name].to_dataset().load()
    step_km = float(np.diff(sweep.range[:2])[0]) / 1000
    height_m = wradlib.georef.bin_altitude(
        sweep.range.values, float(sweep.sweep_fixed_angle), float(tree.altitude), re=6371000.0
    )
    rain = (sweep.cross_correlation_ratio.values > 0.85) & (height_m < 4200) & np.isfinite(sweep.reflectivity.values)
    _, kdp = wradlib.dp.phidp_kdp_vulpiani(np.where(rain, sweep.differential_phase, np.nan), step_km, winlen=21)
    rise_deg = np.nansum(2 * step_km * kdp * rain, axis=1, keepdims=True).clip(0)
    power = np.where(rain, 10 ** (0.1 * B * sweep.reflectivity.values), 0)
    remaining = 0.46 * B * step_km * np.cumsum(power[:, ::-1], axis=1)[:, ::-1]
    c = 10 ** (0.1 * B * ALPHA * rise_deg) - 1
    pia_db = 2 * step_km * np.cumsum(power * c / (remaining[:, :1] + c * remaining + 1e-9), axis=1).astype("f4")
    added = {
        "corrected_reflectivity": sweep.reflectivity.values + pia_db,
        "corrected_differential_reflectivity": sweep.differential_reflectivity.values - 0.2 + BETA / ALPHA * pia_db,
        "path_integrated_attenuation": pia_db,
    }
    tree[name] = sweep.assign(
        {key: (sweep.reflectivity.dims, values, {}, {"zlib": True}) for key, values in added.items()}
    )
tree.to_netcdf(target)
