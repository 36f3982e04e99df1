"""The names of the quantities that several sources give, and how their values are rounded."""

import math

ZDR_OFFSET = "zdr_offset_db"
Z_OFFSET = "z_offset_db"
Z_CHANGE = "z_change_db"
ALPHA = "alpha_db_per_deg"
RADOME_LOSS = "radome_loss_db"
POINTING = ("azimuth_offset_deg", "elevation_offset_deg")


def rounded(value: float | None, digits: int = 4) -> float | None:
    """A plain number for JSON, which has no NaN."""
    return round(float(value), digits) + 0.0 if value is not None and math.isfinite(value) else None
