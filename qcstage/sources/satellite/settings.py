"""The table `[satellite]`."""

from qcstage.profile.table import Limits, NonEmptyStr, Table, key, measuring


class SatelliteTable(Table):
    """This source compares Z with the Ku-band radar on the GPM satellite; see [satellite](satellite.md)."""

    files: NonEmptyStr | None = key(
        None, "This glob finds GPM's 2A-Ku or 2A-DPR files. It may hold strftime codes, which are filled in with UTC."
    )
    min_samples: int = key(50, "An overpass needs this many samples.", 5)
    uncertainty_db: float = key(
        0.7,
        "This is the systematic uncertainty of the satellite's own calibration and of the conversion from Ku band.",
        0,
    )
    max_stderr_db: float = key(1.5, "An offset with a larger standard error than this is not usable.", 0)
    max_time_difference_s: float = measuring(300.0, "A sweep must lie within this time of the overpass.", 0, 1800)
    range_km: Limits = measuring([20.0, 115.0], "Samples must lie between these two distances from the radar.")
    dbz: Limits = measuring(
        [24.0, 36.0], "Both radars must see a reflectivity within these limits, once the offset is taken out."
    )
    min_fill: float = measuring(0.7, "Precipitation must fill this share of a sample, for both radars.", 0, 1)
