"""The days and times of the simulated data, in UTC."""

from datetime import UTC, date, datetime

from qcstage.common.days import day_number


def seconds(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


DAY_1 = day_number(date(2024, 5, 1))
DAY_1_S = seconds("2024-05-01")
DAY_S = 86_400
NIGHT_S = datetime(2024, 5, 1, 23, tzinfo=UTC).timestamp()
