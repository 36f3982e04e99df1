"""Simulates this suite's inputs. Afterwards: qcstage regress tests/regression/suite.toml --update"""

from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from qcstage.simulate import Radar, Storm, simulate_volume
from qcstage.simulate.days import birdbath_scan, sun_volumes
from qcstage.simulate.pairs import neighbour

HERE = Path(__file__).parent
DAY_1_S = datetime(2024, 7, 1, tzinfo=UTC).timestamp()
DAY_2_S = DAY_1_S + 86_400
FAULTY = Radar(
    n_gates=160, gate_m=1000, receiver_zdr_db=0.3, receiver_db=-1, system_phase_deg=150, beta_db_per_deg=0.036
)
STORM = Storm(3, cells=60, peak_dbz=54, extent_km=50, start_s=DAY_2_S, drift_km_per_h=0, overhead_dbz=30)


def write(name, *volumes, moments=("DBZH", "ZDR", "PHIDP", "RHOHV")):
    """As one file, rounded so that it packs well."""
    sweeps = [
        {each: np.round(sweep[each] * (scale := 256 if each == "RHOHV" else 16)) / scale for each in moments}
        for volume in volumes
        for sweep in volume.moments
    ]
    (HERE / name).parent.mkdir(exist_ok=True)
    replace(volumes[0], rays=[each for volume in volumes for each in volume.rays], moments=sweeps).write(HERE / name)


def sector(radar, time_s=DAY_2_S + 3600, storm=STORM, elevation_deg=0.5, sector_deg=(60, 80)):
    return simulate_volume(radar, storm, time_s, (elevation_deg,), sector_deg=sector_deg)


def main():
    nuist = replace(
        FAULTY, latitude_deg=32.21, longitude_deg=118.72, wavelength_cm=5.5, solar_flux_sfu=170, noise_dbm=-116
    )
    write("inputs/nuist_sun.nc", *list(sun_volumes(nuist, None, DAY_1_S - 8 * 3600, (4.0,), interval_s=400))[:2])
    write(
        "inputs/nuist.nc",
        max(
            sun_volumes(nuist, replace(STORM, extent_km=25, cells=20, cover=-1), DAY_2_S - 8 * 3600, (3.5,)),
            key=lambda each: each.true("delta_phidp_deg").max(),
        ),
    )

    fmi = replace(FAULTY, latitude_deg=60.9, longitude_deg=27.11)
    write("inputs/fmi_zenith.nc", birdbath_scan(replace(fmi, gate_m=100, n_gates=36), STORM, DAY_1_S, 18))
    write("inputs/fmi.nc", sector(fmi))

    dwd = replace(FAULTY, latitude_deg=47.80151, longitude_deg=11.00929, altitude_m=1006.2, beta_db_per_deg=0.05)
    for hour in range(6):
        write(
            f"inputs/dwd_birdbath_{hour}.nc",
            birdbath_scan(replace(dwd, gate_m=100, n_gates=24), STORM, DAY_1_S + 3600 * hour, 15),
            moments=("ZDR", "RHOHV"),
        )
    write("inputs/dwd.nc", sector(dwd))

    lema = replace(
        FAULTY, latitude_deg=46.0408, longitude_deg=8.8332, altitude_m=1625, wavelength_cm=5.5, gate_m=500, n_gates=120
    )
    write("inputs/monte_lema.nc", sector(lema, elevation_deg=-0.2, sector_deg=(335, 355)))

    x_band = replace(
        FAULTY, wavelength_cm=3.19, gate_m=300, n_gates=120, alpha_db_per_deg=0.29, receiver_db=-2.4, radome_loss_db=1.5
    )
    storm = replace(STORM, cells=60, peak_dbz=50, extent_km=30)
    write("inputs/beijing_x.nc", sector(x_band, storm=storm, sector_deg=(20, 70)))
    write(
        "s_band/sa_20240702_0100.nc",
        sector(replace(neighbour(x_band, 20), n_gates=40), storm=storm, sector_deg=(270, 420)),
        moments=("DBZH",),
    )


if __name__ == "__main__":
    main()
