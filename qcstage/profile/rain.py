"""Tables of the sources that need rain, and of the blend."""

from typing import Literal

from qcstage.profile.table import Limits, Table, Words, key, measuring


class PairingTable(Table):
    """A neighbouring radar as the reference."""

    reference: Words | None = key(None, "A glob of its volumes, which may hold strftime codes in UTC.")
    mode: Literal["dynamic", "hourly", "event"] = key("dynamic", "Which volumes are fitted together.")
    reference_offset_db: float = key(0.0, "The reference's own Z offset. Its fields are read as measured.", -20, 20)
    min_correlation: float = key(0.6, "`dynamic` adds earlier volumes until the fit exceeds this,", 0, 1)
    max_hours: float = key(3.0, "but none older than this.", 0, 240)
    event_gap_hours: float = key(2.0, "A longer time without pairs ends an `event`.", 0.01, 240)
    min_pairs: int = key(200, "For a fit.", 10)
    min_rise_spread_deg: float = key(3.0, "The standard deviation of ΔΦ that a slope needs.", 0.1)
    max_stderr_db: float = key(1.0, "An offset with a larger error is not usable.", 0)
    max_scatter_db: float = key(7.0, "Radars that differ by more from pair to pair don't see the same rain.", 0)
    fixed_alpha_db_per_deg: float = key(0.247, "The fixed ratio that the scores compare with.", 0)
    max_time_difference_s: float = key(120.0, "Between the starts of the two volumes.", 0, 3600)
    reference_field: Words | None = key(None, "Its reflectivity, if the usual names don't settle it.")
    max_range_difference_km: float = measuring(10.0, "From the two radars to a pair.", 0.1)
    max_height_difference_m: float = measuring(200.0, "Between the axes of the two beams,", 1)
    max_height_difference_beams: float = measuring(0.35, "or this share of the beam's width, if that is more.", 0, 2)
    max_elevation_difference_deg: float | None = measuring(None, "Wang's test of the viewing angles.", 0)
    dbz: Limits = measuring([5.0, 55.0], "Of the rain in a pair.")
    small_rise_deg: float = measuring(5.0, "Up to this ΔΦ,", 0)
    max_difference_db: float = measuring(10.0, "pairs this far from the fit are dropped; beyond it, twice as far.", 1)


class _WeatherTable(Table):
    min_gates: int = key(1000, "In a day.", 1)
    uncertainty_db: float = key(0.1, "Of that truth, from day to day and from climate to climate.", 0)
    min_snr_db: float = measuring(15.0, "Where the volume has an SNR.")
    max_rise_deg: float | None = measuring(None, "Of the phase in front. Default: S 10, C 5, X 4.", 0)
    max_elevation_deg: float = measuring(10.0, "Of the rays.", 0, 90)


class LightRainTable(_WeatherTable):
    """The ZDR offset from light rain."""

    zdr_db: float = key(0.25, "The true ZDR of this rain.", -1, 2)
    dbz: Limits = measuring([20.0, 22.0], "Of the rain.")
    min_rhohv: float = measuring(0.97, "Of the rain.", 0, 1)


class DrySnowTable(_WeatherTable):
    """The ZDR offset from dry snow. It needs a freezing level."""

    zdr_db: float = key(0.15, "The true ZDR of this snow.", -1, 2)
    dbz: Limits = measuring([10.0, 30.0], "Of the snow.")
    min_rhohv: float = measuring(0.98, "Of the snow.", 0, 1)
    above_freezing_m: Limits = measuring([1000.0, 2000.0], "The layer.")


class SelfConsistencyTable(Table):
    """The Z offset from the phase that Z and ZDR imply."""

    min_rays: int = key(10, "In a day.", 1)
    max_zdr_db: float = key(3.5, "Of the gates that count.", 0.5, 5)
    uncertainty_db: float = key(1.0, "Of the relation between KDP, Z and ZDR.", 0)
    min_rise_deg: float = measuring(10.0, "Of a ray, below the melting layer.", 1)
    max_dbz: float = measuring(56.0, "Rays with more may hold hail.")
    min_rhohv: float = measuring(0.95, "Of a ray's rain, weighted by Z.", 0, 1)


class BlendTable(Table):
    """All other sources in one Kalman filter."""

    zdr_anchor: Literal["birdbath", "sun", "light_rain", "dry_snow"] | None = key(
        None, "The source that is taken to have no bias. Default: the first of these that runs."
    )
    z_anchor: Literal["pairing", "tower", "clutter", "sun", "self_consistency"] | None = key(None, "Likewise.")
    zdr_drift_db: float = key(0.02, "How far the offset wanders in a day, apart from temperature and steps.", 0.001, 1)
    z_drift_db: float = key(0.1, "Likewise.", 0.001, 5)
