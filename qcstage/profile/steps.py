"""Tables that say which corrections run, and where their numbers come from."""

from typing import Literal, get_args

from qcstage.profile.table import Limits, Sources, Table, key

StepName = Literal["zdr_offset", "z_offset", "attenuation"]
STEP_ORDER: tuple[StepName, ...] = get_args(StepName)

_SOURCES = "Tried in order; the first with a usable estimate wins."


class ApplyTable(Table):
    steps: list[StepName] | None = key(
        None, "Always run in the order listed here. Default: each that has a table."
    )


class ZdrOffsetTable(Table):
    sources: Sources[Literal["static"]] = key(["static"], _SOURCES)
    static_db: float | None = key(None, "The `static` source: measured minus true.", -10, 10)


class ZOffsetTable(Table):
    sources: Sources[Literal["static"]] = key(["static"], _SOURCES)
    static_db: float | None = key(None, "The `static` source: measured minus true.", -40, 40)


class AttenuationTable(Table):
    method: Literal["linear", "zphi", "self_consistent"] = key("linear", "See [methods](methods.md).")
    sources: Sources[Literal["static"]] = key(["static"], "Of α. " + _SOURCES)
    alpha_db_per_deg: float | None = key(None, "The `static` α. Default: S 0.02, C 0.08, X 0.26.", 0.001, 2)
    beta_db_per_deg: float | None = key(None, "Default: S 0.004, C 0.036, X 0.04.", 0, 0.5)
    alpha_limits_db_per_deg: Limits | None = key(
        None, "Of a fitted α. Default: S 0.01 to 0.04, C 0.04 to 0.16, X 0.14 to 0.40."
    )
    beta_limits_db_per_deg: Limits | None = key(
        None, "Of a fitted β. Default: S 0.001 to 0.012, C 0.005 to 0.12, X 0.01 to 0.12."
    )
    zphi_exponent: float = key(0.78, "The b of A = a Z^b.", 0.4, 1.2)
    min_fit_rise_deg: float = key(30.0, "The rise in phase that `self_consistent` needs for a fit.", 5, 180)
    max_pia_db: float = key(60.0, "Cap on the correction of Z.", 0, 100)
    max_pida_db: float = key(15.0, "Cap on the correction of ZDR.", 0, 50)
    gas_db_per_km: float = key(0.0, "One-way gas loss to add, if the signal processor doesn't.", 0, 0.1)
