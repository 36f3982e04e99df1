"""Three days of birdbath scans for an unattended run, and the check of what a killed run leaves."""

import json
from pathlib import Path

import netCDF4
import numpy as np

from validation.profiles import STORE
from validation.radar_files import write_birdbath
from validation.runs import provenance, read

LOOP = STORE + '[zdr_offset]\nsources = ["birdbath", "static"]\nstatic_db = 0.1\n[birdbath]\nmin_scans = 2\n'


def three_days():
    Path("in/late").mkdir(parents=True)
    return [
        write_birdbath(
            f"in/{'late/' * (hour == 20)}{24 - hour}_{4 - day}.nc",
            f"2024-05-0{day}T{hour}:00:00Z",
            day / 2 + hour / 100,
        )
        for day in (1, 2, 3)
        for hour in (10, 12, 20)
    ]


def assert_whole(folder):
    for output in Path(folder).rglob("[!.]*.nc"):
        assert np.isfinite(read("ZDR", output)).all()
        if Path(f"{output}.provenance.json").exists():
            with netCDF4.Dataset(output) as dataset:
                assert json.loads(dataset.qcstage_provenance) == provenance(output)
