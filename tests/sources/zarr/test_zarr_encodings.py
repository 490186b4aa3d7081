"""Seeded draws from each of xarray's encodings, read by us and by xarray."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import streamsub
from streamsub.sources import Kind, open_source
from tests.sources.reading import read, read_table

pytestmark = pytest.mark.filterwarnings("ignore")

ROWS = 12
DRAWS = 24
UNITS = {
    "days": "D",
    "hours": "h",
    "minutes": "m",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
}
REFERENCES = [
    "1970-01-01",
    "2000-1-1 0:0:0",
    "1900-01-01T06:00:00",
    "2010-06-15 12:00:00+05:00",
    "1990-03-04T00:00Z",
]


def pick(random, choices):
    return choices[random.integers(len(choices))]


def with_gaps(random, values, gap):
    return np.where(random.random(ROWS) < 0.25, gap, values)


def packed(random):
    number = pick(random, [float, np.float32, np.float64])
    dtype = np.dtype(pick(random, ["i1", "u1", "i2", "u2", "i4", "i8", "f4"]))
    steps = {
        "scale_factor": number(pick(random, [0.01, 0.5, 3, -0.1])),
        "add_offset": number(random.normal()),
    }
    steps.pop(pick(random, [*steps, None, None]), None)
    values = random.integers(10, 100, ROWS) * steps.get("scale_factor", 1.0) + steps.get("add_offset", 0.0)
    mark = pick(random, ["_FillValue", "missing_value"])
    return with_gaps(random, values, np.nan), {}, {"dtype": dtype, mark: 127, **steps}


def marked(random):
    dtype = pick(random, ["f2", "f4", "f8", ">f8", "i2", "i4", "i8"])
    mark = pick(random, [-999, -1, *([-999.9, np.nan, np.inf] if "f" in dtype else [])])
    encoding = pick(random, [{"_FillValue": mark}, {"missing_value": mark, "_FillValue": None}])
    return with_gaps(random, random.integers(0, 4, ROWS), np.nan), {}, {"dtype": dtype, **encoding}


def other_signedness(random):
    dtype = np.dtype(pick(random, ["i1", "i2", "i4", "u1", "u2"]))
    values = random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, ROWS, dtype, endpoint=True)
    attributes = {"_Unsigned": pick(random, ["true", "false"])} | pick(random, [{}, {"scale_factor": 0.5}])
    return values, attributes | pick(random, [{}, {"_FillValue": values[0]}] if values[0] < 128 else [{}]), {}


def plain(random):
    dtype = pick(random, ["?", "i1", "u2", "i4", "i8", "u8", "f4", "f8"])
    attributes = pick(random, [{}, {"units": "days"}, {"units": "m s-1"}, {"valid_range": [0, 1]}])
    return random.integers(0, 3, ROWS).astype(dtype), attributes, {}


def text(random):
    values = random.choice(["", "a", "größe", "a b ", "0"], ROWS)
    stored, encoding = pick(
        random,
        [
            (values, {}),
            (values.astype(object), {}),
            (values.astype("T"), {}),
            (np.char.encode(values), {}),
            (values, {"dtype": "S1"}),
            (values, {"dtype": "S1", "_Encoding": "latin-1"}),
        ],
    )
    return stored, {}, encoding


def times(random):
    name = pick(random, [*UNITS, "nanoseconds"])
    steps = random.integers(-9000, 9000, ROWS).astype(f"m8[{UNITS.get(name, 'ns')}]")
    reference = pick(random, REFERENCES)
    values = with_gaps(random, pd.Timestamp(reference).to_datetime64() + steps, np.datetime64("NaT"))
    stored = pick(random, [{}, {"dtype": "f8"}, {"dtype": "i4", "_FillValue": -99999}])
    return (
        values.astype("M8[ns]"),
        {},
        pick(random, [{}, *[{"units": f"{name} since {reference}"} | stored] * 4]),
    )


def float_times(random):
    counts = (random.integers(-(2**16), 2**16, ROWS) / 8).astype(pick(random, ["f4", "f8"]))
    units = (
        f"{pick(random, ['Days', 'hour', 'minutes', 'seconds'])} since {pick(random, [*REFERENCES, '2001'])}"
    )
    return with_gaps(random, counts, np.nan), {"units": units} | pick(random, [{}, {"scale_factor": 0.5}]), {}


def far_dates(random):
    start = np.datetime64(pick(random, ["0001-01-01", "1400-05-06", "2500-01-01", "9000-01-01"]), "s")
    values = start + random.integers(0, 10**5, ROWS).astype(f"m8[{pick(random, 'Dhs')}]")
    return values, {}, pick(random, [{}, {"units": "seconds since 1970-01-01"}])


def durations(random):
    values = random.integers(-9000, 9000, ROWS).astype(f"m8[{pick(random, [*UNITS.values(), 'ns'])}]")
    return with_gaps(random, values, np.timedelta64("NaT")), {}, pick(random, [{}, {"dtype": "f8"}])


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "draw", [packed, marked, other_signedness, plain, text, times, float_times, far_dates, durations]
)
def test_values_are_those_that_xarray_reads(draw, zarr_format):
    random, store = np.random.default_rng(zarr_format), zarr.storage.MemoryStore()
    drawn = {f"v{number}": draw(random) for number in range(DRAWS)}
    dataset = xr.Dataset(
        {name: ("row", values, attributes) for name, (values, attributes, _) in drawn.items()}
    )
    encodings = {name: encoding for name, (_, _, encoding) in drawn.items()}
    dataset.to_zarr(store, zarr_format=zarr_format, encoding=encodings, consolidated=False)
    coder = xr.coders.CFDatetimeCoder(time_unit="s") if draw is far_dates else True
    expected, found = xr.open_zarr(store, chunks=None, decode_times=coder), read_table(store)

    assert sorted(found.column_names) == sorted(drawn)
    for name, described in drawn.items():
        ours, theirs = found[name], expected[name].values
        if draw is text:
            assert ours.to_pylist() == [v.decode() if isinstance(v, bytes) else v for v in theirs], described
        else:
            assert (ours.to_numpy().dtype.kind in "bmM") == (theirs.dtype.kind in "bmM"), described
            np.testing.assert_array_equal(ours.to_numpy(), theirs, str(described))
    if draw in (plain, text, times, durations):
        assert not [c for column in open_source(store).columns.values() for c in column.caveats]


def counting(units, counts, **attributes):
    group = zarr.create_group({})
    group.create_array("t", data=np.array(counts), attributes={"units": units, **attributes})
    return group


@pytest.mark.parametrize(
    "units",
    [
        "years since diagnosis",
        "days since diagnosis",
        "days since 1st dose",
        "hours since now",
        "days since May",
        "days since the 2020 election",
        "years since 1970",
        "months since 2000-01-01",
        "cases since 2020-03-01",
    ],
)
def test_counts_that_are_not_dates_are_numbers(units):
    group = counting(units, [1.5, 2.0, 4.0])
    group.create_array("y", data=np.array([4.0, 5.0, 9.0]))
    assert open_source(group).columns["t"].kind is Kind.NUMBER
    fit = streamsub.fit(group, "y ~ .", family="gaussian")
    assert fit.params.to_dict() == pytest.approx({"Intercept": 1, "t": 2})


@pytest.mark.parametrize(
    ("units", "count", "expected"),
    [
        ("hours since 1-1-1 00:00:0.0", 17_067_072, "1948-01-01"),  # the NCEP reanalysis, from a Julian date
        ("days since 1582-10-04", 1, "1582-10-15"),
        ("hr since 2000-01-01 UTC", 36, "2000-01-02T12"),
        ("days since 12000-01-01", 31, "12000-02-01"),
        ("seconds since 2000-01-01 00:00:00.000000001", 1, "2000-01-01T00:00:01.000000001"),
        ("days since 1 January 2000", 0.1, "2000-01-01T02:24"),
        ("days since 01-02-2000", 0, "2000-01-02"),
    ],
)
def test_references_of_other_writers(units, count, expected):
    assert read_table(counting(units, [count]))["t"].to_numpy()[0] == np.datetime64(expected)


@pytest.mark.parametrize("count", [-(2**31) + 1, 9.96921e36, np.inf])
def test_a_count_out_of_range_is_an_error_unless_it_marks_missing(count):
    with pytest.raises(streamsub.DataError, match="out of the range of times"):
        read(counting("days since 2000-01-01", [count]))
    assert read(counting("days since 2000-01-01", [count], missing_value=count)) == {"t": [None]}


def test_another_calendar_is_refused():
    with pytest.raises(streamsub.DataError, match="noleap calendar"):
        read(counting("days since 2000-01-01", [1], calendar="noleap"))
