"""The table `[pairing]`."""

from collections.abc import Iterator
from typing import Any, Literal

from pydantic import model_validator

from qcstage.profile.table import Idle, Limits, NonEmptyStr, Table, key, measuring


class ReferenceSite(Table):
    latitude: float = key(..., "Latitude of the reference, in degrees north.", -90, 90)
    longitude: float = key(..., "Longitude of the reference, in degrees east.", -180, 360)
    altitude_m: float = key(..., "Height of the reference's antenna above sea level.", -500, 9000)


class PairingTable(Table):
    """Comparison with one neighbour that sees the same rain."""

    reference: NonEmptyStr | None = key(None, "Glob of the reference's volumes, which may hold strftime codes in UTC.")
    mode: Literal["dynamic", "hourly", "event"] = key("dynamic", "Which volumes are fitted together.")
    reference_offset_db: float = key(0.0, "Z offset of the reference itself.", -20, 20)
    min_correlation: float = key(0.6, "Correlation at which `dynamic` stops adding volumes.", 0, 1)
    max_hours: float = key(3.0, "Greatest age of a volume that `dynamic` adds.", 0, 240)
    event_gap_hours: float = key(2.0, "Time without pairs that ends an `event`.", 0.01, 240)
    min_pairs: int = key(200, "Fewest pairs of gates in a fit.", 10)
    min_rise_spread_deg: float = key(3.0, "Least standard deviation of ΔΦ for a fit of α.", 0.1)
    max_stderr_db: float = key(1.0, "Largest standard error of a usable offset.", 0)
    max_scatter_db: float = key(7.0, "Largest scatter of the pairs around the fit.", 0)
    fixed_alpha_db_per_deg: float = key(0.247, "Fixed α that the scores compare with.", 0)
    max_time_difference_s: float = key(120.0, "Longest time between the starts of the two volumes.", 0, 3600)
    reference_field: NonEmptyStr | None = key(None, "Field of the reference's Z, if its name is unusual.")

    reference_site: ReferenceSite | None = key(
        None, "Position of the reference, as `{ latitude, longitude, altitude_m }`. It wins over its files."
    )
    align: bool = measuring(True, "Whether to fit our azimuth offset and the storm's motion.")
    max_range_difference_km: float = measuring(10.0, "Allowed difference of a pair's two ranges.", 0.1)

    max_range_ratio: float = measuring(
        1.5, "Allowed ratio of a pair's two ranges; 1 if `max_range_difference_km` is given.", 1, 5
    )
    max_height_difference_m: float = measuring(200.0, "Allowed difference of the two beams' heights.", 1)
    max_height_difference_beams: float = measuring(
        0.35, "Allowed difference of the heights in beamwidths, if that is more.", 0, 2
    )
    max_elevation_difference_deg: float | None = measuring(
        None, "Allowed difference of the two elevations, as in Wang et al. 2020.", 0
    )
    dbz: Limits = measuring([5.0, 55.0], "Limits of Z in the regression.")
    small_rise_deg: float = measuring(5.0, "Largest ΔΦ of a pair that is hardly attenuated.", 0)
    max_difference_db: float = measuring(
        10.0, "Largest difference of such a pair from the fit. Others may have twice that.", 1
    )

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        for mode, keys in (("dynamic", ("min_correlation", "max_hours")), ("event", ("event_gap_hours",))):
            if self.mode != mode:
                yield keys, f'only "{mode}" uses it, and the mode is "{self.mode}"'

    @model_validator(mode="before")
    @classmethod
    def _a_given_difference_holds_alone(cls, keys: Any) -> Any:
        return {"max_range_ratio": 1.0} | keys if isinstance(keys, dict) and "max_range_difference_km" in keys else keys

    def measuring_settings(self) -> str:
        """Stores of format 1 know neither of the two newer keys."""
        return Table.measuring_settings(self.model_copy(update={"max_range_ratio": 1.5, "align": True}))
