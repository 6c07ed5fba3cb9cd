import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mfrl
from mfrl.records.fitted import spec_of
from mfrl.records.log import read_for_model

pytestmark = pytest.mark.filterwarnings("error")

SPEC = spec_of(mfrl.FiniteModel(200, 1, None, 0, discount=0.9))


def waits_of(times, frame=dict, **options):
    """The steps between one agent's rows. The state counts the rows, and so shows a wrong order."""
    table = frame({"agent": [1] * len(times), "time": times, "state": list(range(len(times)))})
    rows = read_for_model(mfrl.read_log(table, **options), None, SPEC).rows
    assert rows.states.tolist() == list(range(len(times)))
    return rows.waits[:-1].tolist()


def weeks(first, form, count=110):
    return list(pd.date_range(first, periods=count, freq="7D").strftime(form))


def epidemiological_week(sunday):
    wednesday = sunday + dt.timedelta(3)
    return f"{wednesday.year}-W{(wednesday.timetuple().tm_yday - 1) // 7 + 1:02}"


FISCAL_MONTH_ENDS = np.datetime64("2021-01-30") + np.cumsum([28, 28, 35] * 7 + [28, 28, 42])
HOURS = np.random.default_rng(0).uniform(0, 1, 40)


@pytest.mark.parametrize(
    "times",
    [
        weeks("2019-12-02", "%G-W%V"),
        weeks("2019-12-02", "W%V %G"),
        weeks("2023-11-02", "%Y-W%U"),
        [epidemiological_week(dt.date(2025, 6, 1) + dt.timedelta(7 * week)) for week in range(110)],
        [f"FY{year}" for year in range(2010, 2020)],
        [f"FY{year % 100:02}" for year in range(1995, 2005)],
        [f"{year}/{(year + 1) % 100:02}" for year in range(1995, 2016)],
        [f"{year}-{year + 1}" for year in range(2010, 2016)],
        [f"FY{year}-P{period:02}" for year in (23, 24) for period in range(1, 13)],
        [f"{year} P{period}" for year in (2023, 2024) for period in range(1, 14)],
        [f"{year}/{year - 1999} Q{quarter}" for year in (2015, 2016) for quarter in range(1, 5)],
        [f"Week {week}" for week in range(1, 60)],
        [f"{year % 100:02}/{(year + 1) % 100:02}" for year in range(1998, 2014)],
        [f"{month} month{'s' * (month != 1)}" for month in range(14)],
        [f"Day {day}" for day in range(-3, 12)],
        list(FISCAL_MONTH_ENDS),
        list(pd.date_range("2024-03-01 06:00", periods=40) + pd.to_timedelta(15 * HOURS, "h")),
        list(pd.date_range("2024-03-01 21:00", periods=40) + pd.to_timedelta(7 * HOURS, "h")),
        list(pd.date_range("2024-03-01", periods=40) + pd.to_timedelta(23.9 * HOURS, "h")),
        list(
            pd.date_range("2021-01-01", periods=40, freq="MS")
            + pd.to_timedelta((27 * HOURS).astype(int), "D")
        ),
    ],
    ids=lambda times: str(times[0]),
)
def test_an_ordinary_calendar_needs_no_option(times):
    assert waits_of(times) == [1] * (len(times) - 1)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "Australia/Sydney"])
@pytest.mark.parametrize("month_and_day", ["03-09", "03-30", "04-06", "10-05", "10-26", "11-02"])
@pytest.mark.parametrize("frequency", ["h", "30min"])
def test_local_times_over_a_change_of_the_clock(zone, month_and_day, frequency):
    times = pd.date_range(f"2024-{month_and_day} 12:00", periods=60, freq=frequency, tz=zone)
    for spelt in (times, times.tz_localize(None), times.strftime("%d/%m/%Y %H:%M")):
        options = {"date_format": "%d/%m/%Y %H:%M"} if spelt.dtype.kind != "M" else {}
        assert waits_of(spelt, pd.DataFrame, **options) == [1] * 59
    in_polars = (
        pl.Series(times.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
    )
    assert waits_of(in_polars, pl.DataFrame) == [1] * 59


def test_a_repeated_hour_needs_the_rows_in_order():
    times = pd.date_range("2024-10-26 22:00", periods=9, freq="h", tz="Europe/Berlin").tz_localize(None)
    with pytest.raises(ValueError, match="clock seems to go back"):
        waits_of(times[::-1])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_business_days_follow_the_local_calendar(frame):
    mornings = pd.bdate_range("2024-03-25 08:00", periods=15, tz="Australia/Sydney", normalize=False)
    assert waits_of(list(mornings.to_pydatetime()), frame, step="business day") == [1] * 14
    assert waits_of(list(mornings.to_pydatetime()), frame, step="day") == ([1, 1, 1, 1, 3] * 3)[:-1]


@pytest.mark.parametrize(
    ("times", "options", "waits"),
    [
        ([0, 0.1, 1.1, 3.74], {"step": 0.25}, [1, 4, 11]),
        ([0, 1, 6, 100], {"step": "rank"}, [1, 1, 1]),
        (["2024-01-31", "2024-02-29", "2024-05-02", "2026-05-01"], {"step": "month"}, [1, 2, 24]),
        (["2024-01-01", "2024-01-16", "2024-03-25"], {"step": "2 weeks"}, [1, 5]),
        (["2024-01-01", "2024-01-16", "2024-03-25"], {"step": 14}, [1, 5]),
        (["2024-01-01", "2024-01-16", "2024-03-25"], {"step": dt.timedelta(14)}, [1, 5]),
        (["2024-01", "2024-04", "2025-01"], {"step": 3}, [1, 3]),
        ([1995, 1996, 1999], {"step": "year"}, [1, 3]),
        (["2,015", "2,016", "2,019"], {"step": 1}, [1, 3]),
        ([45292, 45323, 45413], {"step": "month"}, [1, 3]),
        ([202051, 202053, 202101], {"step": "week"}, [2, 1]),
        (["01/02/2024", "01/03/2024", "01/06/2024"], {"date_format": "%d/%m/%Y"}, [1, 3]),
        (["01/02/2024", "01/03/2024", "01/06/2024"], {"date_format": "%m/%d/%Y"}, [1, 3]),
        (["2019|51", "2019|52", "2020|02"], {"date_format": "%G|%V"}, [1, 2]),
        (["Month 1", "Month 3", "Month 6", "Month 12"], {"step": "month"}, [2, 3, 6]),
        (["2024-W52", "2024-W53", "2025-W01", "2025-W02"], {"step": "rank"}, [1, 1, 1]),
        ([f"2021-{month:02}-01" for month in (1, 2, 3, 4)] + ["2031-04-01"], {}, [1, 1, 1, 120]),
    ],
)
def test_each_wait_is_rounded_to_whole_steps(times, options, waits):
    assert waits_of(times, **options) == waits


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([0, 2, 5, 7, 10], {}, "no regular step.* step="),
        (["01/02/2024", "01/03/2024"], {}, "ambiguous.* date_format="),
        (["2024-01-05", "05.01.2024"], {"date_format": "%Y-%m-%d"}, "row 1.* does not fit date_format"),
        ([f"Week {week}" for week in (*range(40, 53), *range(1, 11))], {}, "ambiguous.* step=1"),
        (["2024-W53", "2025-W00", "2025-W01", "2025-W53"], {}, 'no US rule.* step="rank"'),
        (
            [f"Week {week}" for week in (*range(40, 52), *range(2, 11))],
            {"step": "week"},
            "ambiguous.* step=1",
        ),
        (["Dec 30", "Dec 31", "Jan 01", "Jan 02"], {"date_format": "%b %d"}, "into the next year"),
        ([0, 1, 2], {"step": "month"}, "are numbers, not dates"),
        (["2024-01-01 08:00", "2024-01-01 14:00"], {"step": 6}, 'step="6 hours"'),
        ([0, 1], {"step": "mnth"}, "Did you mean 'month'"),
        ([0, 1], {"step": 0}, "above 0"),
        ([0, 1], {"step": 1e-20}, "too short"),
    ],
)
def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(times, options, message):
    with pytest.raises(ValueError, match=message):
        waits_of(times, **options)


def test_rows_on_a_weekend_keep_their_order_among_business_days():
    times = ["2024-01-06 23:00", "2024-01-07 01:00", "2024-01-09 00:30"]
    with pytest.warns(UserWarning, match="shorter than a step"):
        log = mfrl.read_log({"agent": [1] * 3, "time": times, "state": [0] * 3}, step="business day")
    assert mfrl.fit(mfrl.FiniteModel(1, 1, None, 0, discount=0.9), log).counts.sum() == 2


def test_a_week_53_that_may_be_missing_is_named():
    with pytest.warns(UserWarning, match='US rule.* step="rank"'):
        assert waits_of(["2026-W51", "2026-W52", "2027-W01"]) == [1, 1]


def test_a_step_that_is_longer_than_the_waits_is_named():
    with pytest.warns(UserWarning, match="shorter than a step"):
        waits_of(list(range(20)), step=7)


@pytest.mark.parametrize(
    "spell", [float, "{:.4f}".format, lambda day: str(np.datetime64(int(86400 * day), "s"))]
)
def test_very_many_distinct_times_are_read_as_few_are(tmp_path, spell):
    rng = np.random.default_rng(0)
    waits = rng.integers(1, 5, (1100, 100))
    days = 19_000 + rng.random((1100, 1)) + waits.cumsum(axis=1) + rng.uniform(-0.2, 0.2, waits.shape)
    times = [spell(day) for day in days.ravel().tolist()]
    frame = pd.DataFrame({"agent": np.arange(1100).repeat(100), "time": times, "state": 0})
    frame.to_csv(tmp_path / "log.csv", index=False)
    for source in (frame, tmp_path / "log.csv"):
        log = mfrl.read_log(source, step="day" if "T" in str(times[0]) else 1)
        found = read_for_model(log, None, SPEC).rows.waits
        assert np.bincount(found[found > 0]).tolist() == np.bincount(waits[:, 1:].ravel()).tolist()
