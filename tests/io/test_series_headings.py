"""A series is read by its headings: the column, the unit, the hour and the station."""

from pathlib import Path

import pytest

from qcstage import FileError
from qcstage.io.text.series import read_series
from qcstage.sources.radome_model import RAIN_RATE
from qcstage.sources.temperature import TEMPERATURE
from qcstage.volume.freezing import FREEZING_LEVEL
from tests.helpers import apply, provenance, seconds

NOON = "2024-05-01T12:00:00Z"


def series(text, column):
    Path("s.csv").write_text(text.replace("NOON", NOON), encoding="utf-8")
    return read_series(Path("s.csv").absolute(), column)


@pytest.mark.parametrize(
    ("text", "column", "value"),
    [
        ("time,freezing_level_km\nNOON,4.1", FREEZING_LEVEL, 4100),
        ("time;Freezing level (km)\nNOON;4,125", FREEZING_LEVEL, 4125),
        ("time,freezing_level_ft\nNOON,10000", FREEZING_LEVEL, 3048),
        ("time,station_height_m,fzl_m\nNOON,160,3200", FREEZING_LEVEL, 3200),
        ("time,temperature_F\nNOON,50", TEMPERATURE, 10),
        ("time,temp\nNOON,(4.5)", TEMPERATURE, -4.5),
        ("time,temp\nNOON,4.5-", TEMPERATURE, -4.5),
        ("time,tempF\nNOON,50", TEMPERATURE, 10),
        ("time,Temperature [K]\nNOON,283.15", TEMPERATURE, 10),
        ("time,Temperature\nUTC,°F\nNOON,50", TEMPERATURE, 10),
        ("time,T_air,dewpoint_temp\nNOON,10,4", TEMPERATURE, 10),
        ("time,rain (in/h)\nNOON,0.5", RAIN_RATE, 12.7),
        ("time,rain_mm_per_10min\nNOON,2", RAIN_RATE, 12),
        ("time,rain (mm/h)\nNOON,2", RAIN_RATE, 2),
    ],
)
def test_column_and_unit(text, column, value):
    assert series(text, column).values == pytest.approx([value])


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("time,freezing_level\nNOON,4.1", FREEZING_LEVEL, "name the true unit"),
        ("time,freezing level (dam)\nNOON,410", FREEZING_LEVEL, "the unit 'dam' is not known"),
        ("time,dewpoint\nNOON,4", TEMPERATURE, "head the right one temperature_c"),
        ("time,station,temp\nNOON,A,4\nNOON,B,9", TEMPERATURE, "several stations"),
        ("time,temp\nNOON,4\n2024-05-02,5\nNOON,9\n2024-05-02,8", TEMPERATURE, "two different values"),
    ],
)
def test_what_is_unclear_is_asked(text, column, words):
    with pytest.raises(FileError, match=words):
        series(text, column)


@pytest.mark.parametrize("hour", ["6", "06:00", "600"])
def test_an_hour_in_a_column_of_its_own(hour):
    assert series(f"date,hour,temperature_c\n2024-05-01,{hour},4", TEMPERATURE).time_s == [seconds("2024-05-01T06:00")]


@pytest.mark.parametrize("cell", ["M", "#DIV/0!"])
def test_a_spoilt_cell_costs_its_row_and_is_told(cli, cell):
    Path("s.csv").write_text(
        f"time,freezing_level_km\n2024-05-01T22:00,4.1\n2024-05-01T23:00,{cell}\n2024-05-02T00:00,4.1"
    )
    apply(cli, '[environment]\nfreezing_level_m = "s.csv"\n[attenuation]')
    assert provenance()["freezing_level_m"] == pytest.approx(4100)
    assert ["line 3 is left out" in each for each in provenance()["warnings"]] == [True]
