"""A series is read by its headings: the column, the unit, the hour and the station."""

import math
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from qcstage import FileError
from qcstage.io.text import table
from qcstage.io.text.columns import TEMPERATURE
from qcstage.io.text.series import read_series
from qcstage.sources.radome_model import RAIN_RATE
from qcstage.volume.freezing import FREEZING_LEVEL
from tests.helpers import apply
from validation.runs import provenance
from validation.times import seconds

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
        ("time,freezing level\nNOON,2850 m", FREEZING_LEVEL, 2850),
        ("time;value\nNOON;2,85km", FREEZING_LEVEL, 2850),
        ("time,value,unit\nNOON,10000,ft", FREEZING_LEVEL, 3048),
        ("NOON 50 °F", TEMPERATURE, 10),
        ("time,value\nNOON,2 mm/h", RAIN_RATE, 2),
    ],
)
def test_column_and_unit(text, column, value):
    assert series(text, column).values == pytest.approx([value])


@pytest.mark.parametrize(
    ("text", "column", "words"),
    [
        ("time,freezing_level\nNOON,4.1", FREEZING_LEVEL, "name the true unit"),
        ("time,freezing level (dam)\nNOON,410", FREEZING_LEVEL, "the unit 'dam' is not known"),
        ("time,temperature_c\nNOON,25", FREEZING_LEVEL, "only other quantities"),
        ("time,wind speed\nNOON,4", RAIN_RATE, "only other quantities"),
        ("time,rain\nNOON,4", TEMPERATURE, "only other quantities"),
        ("time,value\nNOON,25 °C", FREEZING_LEVEL, "its cells are in °c"),
        ("time,freezing_level_m\nNOON,9000 ft", FREEZING_LEVEL, "does not fit"),
        ("Time (CST),temp\n2024-05-01 12:00,4", TEMPERATURE, "one of several time zones"),
        ("Local time,temp\n2024-05-01 12:00,4", TEMPERATURE, "one of several time zones"),
        ("time,temp\n2024-05-01 12:00 IST,4", TEMPERATURE, "one of several time zones"),
        ("time,dewpoint\nNOON,4", TEMPERATURE, "head the right one temperature_c"),
        ("time,station,temp\nNOON,A,4\nNOON,B,9", TEMPERATURE, "several stations"),
        ("time,temp\nNOON,4\n2024-05-02,5\nNOON,9\n2024-05-02,8", TEMPERATURE, "two different values"),
    ],
)
def test_what_is_unclear_is_asked(text, column, words):
    with pytest.raises(FileError, match=words):
        series(text, column)


@pytest.mark.parametrize(
    "text",
    [
        "Time (CET),temp\n2024-01-15 13:00,4",
        "time_utc+8,temp\n15.01.2024 20:00,4",
        "Time (America/Chicago),temp\n2024-01-15 06:00,4",
        "Date,Time (JST),temp\n2024-01-15,21:00,4",
        "date,hour (UTC-3),temp\n2024-01-15,9,4",
        "Local time,temp\n2024-01-15T17:30+05:30,4",
        "time,temp\n2024-01-15 14:00 CEST,4",
        "2024-01-15 07:00 EST 4",
        "time,temp\n45306.5,4",
        "Zeit (MEZ);Temperatur\n45306,541667;4,0",
    ],
)
def test_times_in_other_zones_and_spellings(text):
    found = series(text, TEMPERATURE)
    assert (found.time_s.tolist(), found.values.tolist(), found.warning) == ([seconds("2024-01-15T12:00")], [4], None)


def test_winter_time_as_the_heading_of_a_summer_day_is_told():
    found = series("Time (CET),temp\n2024-07-15 13:00,4", TEMPERATURE)
    assert (found.time_s.tolist(), "summer time" in found.warning) == ([seconds("2024-07-15T12:00")], True)


@pytest.mark.parametrize("minutes_a_level", [0, 1])
def test_a_sounding_gives_its_height_of_0_c_and_nothing_else(minutes_a_level):
    rows = "".join(
        f"2024-05-01 {hour}:{minutes_a_level * at:02},{up_m},{(level_m - min(up_m, 12000)) * 0.0065:.2f}\n"
        for hour, level_m in (("00", 4100), ("12", 3000))
        for at, up_m in enumerate(range(200, 16_000, 300))
    )
    found = series("time,geopotential height_m,temperature_C\n" + rows, FREEZING_LEVEL)
    assert found.time_s.tolist() == [seconds("2024-05-01T00:00"), seconds(NOON[:-1])]
    assert found.values == pytest.approx([4100, 3000], abs=2)
    with pytest.raises(FileError, match="it is a sounding"):
        series("time,height_m,temperature_C\n" + rows, TEMPERATURE)
    with pytest.raises(FileError, match="as a balloon's do"):
        series("time,height_m,x\n" + rows, FREEZING_LEVEL)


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


@pytest.mark.parametrize(
    ("heading", "row", "odd", "is_quick"),
    [
        ("time,temperature_c", "{:%Y-%m-%dT%H:%M:%SZ},{:.1f}", None, True),
        ("Date;Temp\r", "{:%Y-%m-%d %H:%M};{:.0f}\r", None, True),
        ("Time (Europe/London),temperature_c", "{:%Y-%m-%d %H:%M},{:.1f}", None, False),
        ("time,temperature (°F)", "{:%Y-%m-%dT%H:%M:%SZ},{:.1f}", None, False),
        ("time,temperature_c", "{:%Y-%m-%dT%H:%M:%SZ},{:.1f}", "2024-03-01T00:30:00Z,-999", False),
        ("time,temperature_c", "{:%Y-%m-%dT%H:%M:%SZ},{:.1f}", "2024-03-01T00:30:00Z,error", False),
    ],
)
def test_a_long_series_is_not_read_row_by_row_unless_that_gives_other_numbers(heading, row, odd, is_quick, monkeypatch):
    rows = [
        row.format(datetime(2024, 1, 1, tzinfo=UTC) + timedelta(hours=hour), 40 * math.sin(hour))
        for hour in range(6000)
    ]
    rows[1234:1234] = [odd] * bool(odd)
    for name in ("a.csv", "b.csv"):
        Path(name).write_bytes("\n".join([heading, *rows, ""]).encode())
    parse = Mock(wraps=table.parse_time_s)
    monkeypatch.setattr(table, "parse_time_s", parse)
    found = read_series(Path("a.csv").absolute(), TEMPERATURE)
    assert (parse.call_count < 1000) == is_quick
    monkeypatch.setattr("qcstage.io.text.series._HEAD_LINES", 10_000)
    expected = read_series(Path("b.csv").absolute(), TEMPERATURE)
    np.testing.assert_array_equal([found.time_s, found.values], [expected.time_s, expected.values])
