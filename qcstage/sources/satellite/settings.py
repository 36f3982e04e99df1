"""The table `[satellite]`."""

from qcstage.profile.table import Limits, NonEmptyStr, Table, key, measuring


class SatelliteTable(Table):
    """Comparison of Z with the Ku-band radar on GPM."""

    files: NonEmptyStr | None = key(None, "Glob of 2A-Ku or 2A-DPR files, which may hold strftime codes in UTC.")
    min_samples: int = key(50, "Fewest samples of an overpass.", 5)
    uncertainty_db: float = key(0.7, "Systematic uncertainty of the satellite and of the conversion from Ku band.", 0)
    max_stderr_db: float = key(1.5, "Largest standard error of a usable offset.", 0)
    max_time_difference_s: float = measuring(300.0, "Longest time from a sweep to the overpass.", 0, 1800)
    range_km: Limits = measuring([20.0, 115.0], "Limits of a sample's distance from the radar.")
    dbz: Limits = measuring([24.0, 36.0], "Limits of Z in both radars, without the offset.")
    min_fill: float = measuring(0.7, "Least share of a sample that precipitation fills.", 0, 1)
