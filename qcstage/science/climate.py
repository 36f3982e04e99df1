"""The freezing level that the latitude and the season lead one to expect."""

import math

import numpy as np

# Each row holds a latitude, the level in summer and in winter, and its standard deviation in each, in m.
# Standard: the summer levels at 45° and 60° are those of the reference atmospheres of ITU-R P.835.
# Judgement: the rest. Winter rain comes with mild air, so those levels lie above the season's mean.
_LEVELS_M = np.array(
    [
        (0, 4800, 4800, 400, 400),
        (20, 4900, 4500, 400, 500),
        (30, 4900, 3200, 500, 900),
        (45, 4000, 1000, 700, 1100),
        (60, 2700, 200, 700, 900),
        (75, 1300, 0, 800, 600),
    ]
)

# Judgement: the air aloft is warmest at the end of July in the north.
_WARMEST_DAY, _YEAR_DAYS = 210, 365.25

# Judgement: without a latitude, the level may be any between that of a cold winter and that of the tropics.
_ANYWHERE_M = (3000.0, 1500.0)


def usual_freezing_level_m(latitude_deg: float, day_of_year: int) -> tuple[float, float]:
    """Return the height of 0 °C above sea level on a day with precipitation, and its standard deviation.

    Both follow a cosine between their summer and winter values, and are rounded to 100 m.

    Args:
        latitude_deg: Negative in the south, where the seasons are swapped. NaN if it is unknown.
        day_of_year: From 1.
    """
    if math.isnan(latitude_deg):
        return _ANYWHERE_M
    summer = (
        1 + math.copysign(1, latitude_deg) * math.cos(2 * math.pi * (day_of_year - _WARMEST_DAY) / _YEAR_DAYS)
    ) / 2
    at_latitude_m = np.array([np.interp(abs(latitude_deg), _LEVELS_M[:, 0], column) for column in _LEVELS_M.T[1:]])
    level_m, spread_m = (at_latitude_m.reshape(2, 2) @ [summer, 1 - summer]).round(-2).tolist()
    return level_m, spread_m
