"""The table `[pairing]`."""

from collections.abc import Iterator
from typing import Any, Literal

from pydantic import model_validator

from qcstage.profile.table import Idle, Limits, NonEmptyStr, Table, key, measuring


class ReferenceSite(Table):
    latitude: float = key(..., "This is the reference's latitude, in degrees north.", -90, 90)
    longitude: float = key(..., "This is the reference's longitude, in degrees east.", -180, 360)
    altitude_m: float = key(..., "This is the height of the reference's antenna above sea level.", -500, 9000)


class PairingTable(Table):
    """This source compares the radar with a neighbour that sees the same rain."""

    reference: NonEmptyStr | None = key(
        None, "This glob finds the reference radar's volumes. It may hold strftime codes, which are filled in with UTC."
    )
    mode: Literal["dynamic", "hourly", "event"] = key(
        "dynamic", "The mode says which volumes are fitted together; see [pairing](pairing.md)."
    )
    reference_offset_db: float = key(
        0.0, "This is the reference radar's own Z offset. Its fields are always read as measured.", -20, 20
    )
    min_correlation: float = key(
        0.6, "With `dynamic`, earlier volumes are added until the fit's correlation exceeds this value.", 0, 1
    )
    max_hours: float = key(3.0, "With `dynamic`, no volume that is older than this is added to the fit.", 0, 240)
    event_gap_hours: float = key(
        2.0, "With `event`, a longer time than this without pairs ends the rain event.", 0.01, 240
    )
    min_pairs: int = key(200, "A fit needs this many pairs of gates.", 10)
    min_rise_spread_deg: float = key(
        3.0, "α is fitted only if the standard deviation of ΔΦ among the pairs reaches this value.", 0.1
    )
    max_stderr_db: float = key(1.0, "An offset with a larger standard error than this is not usable.", 0)
    max_scatter_db: float = key(
        7.0, "If the pairs scatter around the fit by more than this, the two radars do not see the same rain.", 0
    )
    fixed_alpha_db_per_deg: float = key(0.247, "The scores compare the fit with a correction by this fixed α.", 0)
    max_time_difference_s: float = key(120.0, "The two volumes must start within this time of each other.", 0, 3600)
    reference_field: NonEmptyStr | None = key(
        None, "This field holds the reference's reflectivity. Name it only if the usual names do not identify it."
    )

    reference_site: ReferenceSite | None = key(
        None,
        "This is the reference's position, as `{ latitude, longitude, altitude_m }`. It wins over the position in "
        "the reference's files, and is needed if they have none.",
    )
    align: bool = measuring(
        True, "If this is true, our azimuth offset and the storm's motion are fitted and allowed for."
    )
    max_range_difference_km: float = measuring(
        10.0, "The ranges from the two radars to a pair may differ by this much.", 0.1
    )

    max_range_ratio: float = measuring(
        1.5,
        "The ranges from the two radars to a pair may also differ by this factor, since the beams are then alike "
        "in width. If `max_range_difference_km` is given, the default is 1.",
        1,
        5,
    )
    max_height_difference_m: float = measuring(
        200.0,
        "The axes of the two beams may differ in height by this much, or by `max_height_difference_beams` if that"
        " is more.",
        1,
    )
    max_height_difference_beams: float = measuring(
        0.35,
        "The axes of the two beams may differ in height by this share of the beam's width, or by "
        "`max_height_difference_m` if that is more.",
        0,
        2,
    )
    max_elevation_difference_deg: float | None = measuring(
        None,
        "If this is set, the elevations of the two beams may differ by at most this much, as in Wang et al. 2020.",
        0,
    )
    dbz: Limits = measuring([5.0, 55.0], "The rain in a pair must have a reflectivity within these limits.")
    small_rise_deg: float = measuring(5.0, "A pair with at most this ΔΦ counts as hardly attenuated.", 0)
    max_difference_db: float = measuring(
        10.0,
        "A hardly attenuated pair is dropped if it differs from the fit by more than this. Other pairs may differ"
        " by twice as much.",
        1,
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
