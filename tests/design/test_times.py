import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsub
from streamsub import UsageError
from tests.design.support import fit, levels_of, rows_where, write_files
from tests.design.test_numbers import COMPARISONS, in_python, true_rows

NEW_YORK = "America/New_York"
TICKS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
ZONES = {
    "UTC": datetime.UTC,
    "-03:30": datetime.timezone(-datetime.timedelta(hours=3.5)),
    NEW_YORK: zoneinfo.ZoneInfo(NEW_YORK),
}
EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
# Either side of 1970, a change of clocks, a summer after 2037, and the years 1500 and 9000.
SECONDS = [0, 1_710_054_000, 2_225_000_000, -14_831_769_600, 221_845_392_000]


@st.composite
def time_columns(draw, zones):
    unit, zone = draw(st.sampled_from(list(TICKS))), draw(st.sampled_from(zones))
    seconds = st.sampled_from(SECONDS[:3] if unit == "ns" else SECONDS)
    one = st.builds(lambda at, step: at * 10**9 // TICKS[unit] + step, seconds, st.integers(-1, 1))
    ticks = draw(st.lists(one, min_size=4, max_size=4))
    return [*(x * TICKS[unit] for x in ticks), None], pa.array([*ticks, None], pa.timestamp(unit, zone))


def shown(instant, zone):
    return (EPOCH + datetime.timedelta(seconds=instant // 10**9)).astimezone(ZONES[zone or "UTC"])


@settings(max_examples=60)
@given(st.sampled_from([[None], list(ZONES)]), st.sampled_from(COMPARISONS), st.data())
def test_times_in_any_units_and_zones_compare_as_instants(tmp_path_factory, zones, comparison, data):
    (a, first), (b, second), (c, third) = (data.draw(time_columns(zones)) for _ in range(3))
    tables = ({"t": first, "u": third}, {"t": second, "u": third})
    path = write_files(tmp_path_factory.mktemp("times"), *tables, row_group_size=2)
    instant = data.draw(st.sampled_from(SECONDS)) * 10**9 + data.draw(st.sampled_from([-1, 0, 1, 1000]))
    text = shown(instant, zones[0] and "-03:30").isoformat()
    literal = f"{text[:19]}.{instant % 10**9:09}{text[19:] if zones[0] else ''}"
    expected = true_rows(in_python(f"t {comparison} {instant}", t=a + b))
    assert rows_where(path, f"t {comparison} '{literal}'") == expected
    assert rows_where(path, f"t {comparison} u") == true_rows(
        in_python(f"t {comparison} u", t=a + b, u=c + c)
    )
    pairs = set(zip(levels_of(path, "t"), a[:-1] + b[:-1], strict=True))
    assert len(pairs) == len({level for level, _ in pairs}) == len({instant for _, instant in pairs})


@settings(max_examples=60)
@given(time_columns([None, *ZONES]), st.sampled_from(COMPARISONS), st.integers(-1, 1))
def test_a_date_is_midnight_on_the_clocks_of_the_other_side(column, comparison, days):
    instants, array = column
    clocks = [(shown(x, array.type.tz).replace(tzinfo=None), x % 10**9) for x in instants[:-1]]
    dates = [clock.date() + datetime.timedelta(days) for clock, _ in clocks]
    midnights = [(datetime.datetime.combine(date, datetime.time()), 0) for date in dates]
    table = pa.table({"t": array, "d": [*dates, None], "row": range(5)})
    expected = in_python(f"t {comparison} d", t=clocks, d=midnights)
    assert rows_where(table, f"t {comparison} d") == true_rows(expected)
    expected = in_python(f"t {comparison} d", t=clocks, d=midnights[:1] * 4)
    assert rows_where(table, f"t {comparison} '{dates[0]}'") == true_rows(expected)


@pytest.mark.parametrize("zone", [None, *ZONES])
@pytest.mark.parametrize("unit", TICKS)
def test_levels_are_spelt_as_arrow_spells_them(unit, zone):
    array = pa.array(
        [1_720_000_000 * 10**9 // TICKS[unit] + 1, -4 * 10**18 // TICKS[unit]], pa.timestamp(unit, zone)
    )
    assert levels_of({"t": array}, "t") == array.cast(pa.string()).to_pylist()


def hours(start, zone, periods=100):
    times = pd.date_range(start, periods=periods, freq="h", tz=zone, unit="ns")
    return pd.DataFrame({"t": times, "row": range(periods), "y": np.arange(periods) % 7})


def test_a_literal_may_have_another_zone_or_lie_past_the_columns_range():
    frame = hours("2023-12-31 19:00", NEW_YORK)
    assert fit(frame, where="t >= '2024-01-02 00:00:00Z'").nobs == 76
    assert fit(frame, where="'0001-01-01' < t < '9999-12-31 23:59:59'").nobs == 100


def test_times_that_clocks_skip_or_repeat():
    spring, autumn = hours("2024-03-10", NEW_YORK, 4), hours("2024-11-03", NEW_YORK, 4)
    assert (
        rows_where(spring, "t > '2024-03-10 02:30'")
        == rows_where(spring, "t >= '2024-03-10 02:00'")
        == [2, 3]
    )
    assert rows_where(spring, "t == '2024-03-10 02:00'") == []
    assert rows_where(hours("2018-11-03 23:00", "America/Sao_Paulo", 3), "t == '2018-11-04'") == [1]
    with pytest.raises(UsageError, match="Write '2024-11-03 01:00:00-0400' or '2024-11-03 01:00:00-0500'"):
        rows_where(autumn, "t > '2024-11-03 01:00'")
    assert rows_where(autumn, "t == '2024-11-03 01:00:00-0500'") == [2]


@pytest.mark.filterwarnings("ignore:The 'fastparquet' engine")
@pytest.mark.parametrize("zone", [NEW_YORK, ZONES["-03:30"]])
@pytest.mark.parametrize(
    "options",
    [
        {"use_deprecated_int96_timestamps": True},
        {"engine": "fastparquet"},
        {"engine": "fastparquet", "times": "int96"},
        {"store_schema": True, "coerce_timestamps": "ms"},
    ],
)
def test_a_zone_is_found_wherever_the_writer_put_it(tmp_path, options, zone):
    hours("2024-01-01", zone).to_parquet(tmp_path / "a.parquet", **options)
    assert rows_where(tmp_path, "t >= '2024-01-03'") == list(range(48, 100))


def test_a_categorical_of_times_compares_as_times(tmp_path):
    frame = hours("2024-01-01", NEW_YORK, 30).astype({"t": "category"})
    frame.to_parquet(tmp_path / "a.parquet")
    assert rows_where(frame, "t == '2024-01-02'") == rows_where(tmp_path, "t == '2024-01-02'") == [24]


def test_python_dates_and_times_keep_every_digit():
    fine = pd.Timestamp("2024-01-01 00:00:00.000000001")
    data = {"t": [datetime.date(2024, 1, 1), datetime.datetime(2024, 1, 1, 5), fine, None], "row": range(4)}
    assert rows_where(data, "t > '2024-01-01'") == [1, 2]


def test_the_largest_time_is_later_than_any_date():
    data = {"t": pa.array([2**63 - 1], pa.timestamp("s", "Asia/Tokyo")), "d": [datetime.date.max], "row": [0]}
    assert rows_where(data, "t > d") == [0]


def test_files_in_different_zones_are_mentioned(tmp_path):
    path = write_files(tmp_path, *({"t": pa.array([0, 1], pa.timestamp("ms", zone))} for zone in ZONES))
    assert "taken to be in UTC" in fit(path, "row ~ 1", where="t >= '1970-01-01'").warnings[0]


def test_a_model_reads_other_zones_by_the_clocks_of_its_own(tmp_path):
    times = pd.Series(pd.date_range("2024-03-01", periods=900, freq="67min", tz="America/New_York"))
    frame = pd.DataFrame({"t": times, "y": np.random.default_rng(0).normal(times.dt.hour)})
    formula = "y ~ sin(2 * np.pi * hour(t) / 24) + I(t >= '2024-03-20') + days(t - '2024-03-01')"
    streamsub.fit(frame, formula, "gaussian", out=tmp_path / "m.json")
    fit = streamsub.load(tmp_path / "m.json")
    np.testing.assert_allclose(fit.predict({"t": times.dt.tz_convert("Asia/Tokyo")}), fit.predict(frame))
    for other, held in ((times.dt.tz_localize(None), "times without a zone"), (times.dt.date, "dates")):
        with pytest.warns(streamsub.StreamsubWarning, match=f"holds {held}, but held times in America"):
            fit.predict(pd.DataFrame({"t": other}))


@pytest.mark.parametrize("held", [pa.time32("ms"), pa.time64("us")])
def test_times_of_day(held, tmp_path):
    seconds = np.arange(0, 86_400, 97)
    column = pa.array(seconds.astype(np.int32), pa.time32("s")).cast(held)
    pq.write_table(pa.table({"t": column, "y": seconds // 3600 + seconds / 30}), tmp_path / "a.parquet")
    fit = streamsub.fit(tmp_path / "a.parquet", "y ~ 0 + hour(t) + minutes(t)", "gaussian")
    np.testing.assert_allclose(fit.params, [1, 2])
