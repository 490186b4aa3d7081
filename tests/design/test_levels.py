import datetime
import itertools
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsub
from streamsub import DataError
from tests.design.support import fit, levels_of, rows_where, write_files

pytestmark = pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")
DAYS = [datetime.datetime(2020, month, 1) for month in (1, 2, 7)]
TIMESTAMPS = [pa.timestamp(unit) for unit in ("s", "ms", "us", "ns")]
ZONED = [pa.timestamp("ns", "Asia/Tokyo"), pa.timestamp("ms", "UTC"), pa.timestamp("us", "-05:00")]
WIDE = [pa.decimal128(38, 0), pa.decimal128(38, 10)]
# Values, the second of them as a formula writes it, and arrays that hold them.
SAME = [
    ("1", [pa.array([0, 1, 1]).cast(one) for one in ("bool", "int8", "uint64", "float32", *WIDE)]),
    ("10", [pa.array([2, 10, 100]).cast(one) for one in ("int8", "int64", "uint16", "float64", *WIDE)]),
    (
        str(2**60 + 1),
        [pa.array([2**60 + n for n in range(3)]).cast(one) for one in ("int64", "uint64", *WIDE)],
    ),
    (
        "0.3",
        [pa.array(np.array([0.1, 0.3, 2.7], one)) for one in ("f2", "f4", "f8")]
        + [pa.array(map(Decimal, ["0.1", "0.3", "2.7"]), pa.decimal128(38, scale)) for scale in (1, 18, 30)],
    ),
    ("'2020-02-01'", [pa.array(DAYS).cast(one) for one in (pa.date32(), pa.date64(), *TIMESTAMPS)]),
    ("'2020-02-01T03:00+03:00'", [pa.array(DAYS).cast(one) for one in ZONED]),
]


def table_of(array, coded=False):
    """Twice each value, with a response that averages 0, 5 and 5 or 9."""
    means = np.array([0, 5, 5 if array[1] == array[2] else 9])
    rows = np.array([0, 1, 2] * 2)
    values = pa.DictionaryArray.from_arrays(rows, array) if coded else array.take(rows)
    return pa.table({"g": values, "y": means[rows] + np.repeat([-1.0, 1.0], 3)}), means[rows]


@settings(max_examples=50)
@given(st.sampled_from(SAME), st.data())
def test_fit_save_load_and_predict_agree_whatever_holds_the_values(tmp_path_factory, same, data):
    reference, arrays = same
    (first, means), (second, _), (new, _) = (
        table_of(data.draw(st.sampled_from(arrays)), data.draw(st.booleans())) for _ in range(3)
    )
    directory = tmp_path_factory.mktemp("levels")
    fitted = first if data.draw(st.booleans()) else write_files(directory / "data", first, second)
    model = fit(fitted, f"y ~ C(g, Treatment({reference}))")
    assert (len(model.params), model.params.iloc[0]) == pytest.approx((len(set(means)), 5))
    model.save(directory / "model.json")
    for rows in (new, fitted):
        found = streamsub.load(directory / "model.json").predict(rows, threads=1, quiet=True)
        np.testing.assert_allclose(found, np.resize(means, len(found)), atol=1e-9)


@pytest.mark.parametrize(
    ("fitted", "other"),
    [
        (pa.array([0.0, 2.0**53, 3.0]), pa.array([2**53 + 1])),
        (pa.array([0.0, 100.25, 3.0]), pa.array([100.2])),
        (pa.array([0.0, 0.1, 3.0]), pa.array([0.1 + 1e-12])),
        (pa.array(DAYS), pa.array([pd.Timestamp(DAYS[0]).value + 1], pa.timestamp("ns"))),
        (pa.array(DAYS).cast(ZONED[1]), pa.array([pd.Timestamp(DAYS[0], tz="Asia/Tokyo")])),
        (pa.array(["1.1", "2", "3"]), pa.array(["1.10"])),
    ],
)
def test_a_different_value_is_a_different_level(fitted, other):
    with pytest.raises(DataError, match="never saw"):
        fit(table_of(fitted)[0], "y ~ C(g)").predict({"g": other})


def test_decimals_that_share_a_double_are_refused_as_levels():
    with pytest.raises(DataError, match="differ only past"):
        levels_of({"g": pa.array([Decimal("0.1"), Decimal("0.1000000000000000000001")])}, "g")


def test_a_flag_may_be_boolean_in_one_file_and_a_number_in_another(tmp_path):
    path = write_files(tmp_path, {"y": [True, False, True]}, {"y": [1, 0, 1, 1]})
    assert fit(path, family="binomial").params.iloc[0] == pytest.approx(np.log(5 / 2))


@pytest.mark.parametrize("classes", [[2**63 + n for n in range(3)], [Decimal(2**70 + n) for n in range(3)]])
def test_large_classes_stay_apart(classes):
    model = fit({"y": np.array([*classes, classes[1]], object)}, family="softmax")
    assert model.classes == classes
    assert list(model.predict({"x": [0]}, kind="class")) == classes[1:2]


def partitioned(root, keys):
    for number, key in enumerate(keys):
        (root / f"g={key}").mkdir(parents=True)
        pq.write_table(
            pa.table({"y": [number - 1.0, number + 1.0], "row": [number] * 2}), root / f"g={key}/a.parquet"
        )
    return [root / f"g={key}" for key in keys]


@pytest.mark.parametrize(
    "keys",
    [
        ["1.1", "1.10", "1.2"],
        ["09", "10", "11"],
        ["1", "2", "2.5"],
        ["7", "true", "2020-01-01"],
        ["2020-01-01", "2020-01-01 00%3A00%3A00.000000001", "2020-01-01 06%3A00%3A00"],
        ["0.5", str(2**53), str(2**53 + 1)],
    ],
)
def test_a_key_is_the_same_level_whichever_partitions_are_named(tmp_path, keys):
    parts = partitioned(tmp_path, keys)
    for named in ([0, 1, 2], [1, 2]):
        model = fit([parts[number] for number in named], "y ~ C(g)")
        for asked in [*itertools.combinations(range(3), 1), (0, 1, 2)]:
            found = model.predict([parts[number] for number in asked], unseen="null", threads=1)
            expected = [number if number in named else np.nan for number in asked]
            np.testing.assert_allclose(sorted(set(found[::2].round(9)), key=str), sorted(expected, key=str))


def test_versions_keep_their_spelling(tmp_path):
    parts = partitioned(tmp_path, ["1.1", "1.10", "1.2"])
    assert list(fit(tmp_path, "y ~ g").params.index) == ["Intercept", "g[T.1.10]", "g[T.1.2]"]
    assert levels_of(parts[1], "g") == ["1.10"] * 2


def test_a_key_meets_the_same_values_in_a_stored_column(tmp_path):
    parts = partitioned(tmp_path / "keys", ["09", "10", "11"])
    stored = fit({"g": [9, 10, 11] * 2, "y": [0.0, 1.0, 2.0] * 2}, "y ~ C(g)")
    np.testing.assert_allclose(stored.predict(tmp_path / "keys"), [0, 0, 1, 1, 2, 2], atol=1e-9)
    assert rows_where(parts[1:], "g in ['09', '10']") == [1, 1]
    assert fit(parts[1:], "y ~ C(g, Treatment('11'))").params.iloc[0] == pytest.approx(2)
    pq.write_table(pa.table({"y": [0.0], "row": [3], "g": [9]}), tmp_path / "keys" / "z.parquet")
    assert levels_of(tmp_path / "keys", "g") == [9, 9, 10, 10, 11, 11, 9]


def test_a_model_fitted_without_a_files_zone_still_predicts_on_it(tmp_path):
    times = pd.date_range("2024-01-01", periods=3, freq="h", tz="Europe/Paris", unit="us")
    table, means = table_of(pa.array(times))
    model = fit(table_of(pa.array(times.tz_convert(None)))[0], "y ~ C(g)")
    assert json.loads(model.to_json())["design"]["variables"][0]["levels"][0] == "2023-12-31 23:00:00.000000"
    path = write_files(tmp_path, table, use_deprecated_int96_timestamps=True)
    np.testing.assert_allclose(model.predict(path), means, atol=1e-9)


def test_kept_columns_keep_large_keys_and_their_times(tmp_path):
    path = write_files(
        tmp_path,
        {"id": [-1], "t": pa.array([1], pa.timestamp("ns"))},
        {"id": pa.array([2**63 + 1], pa.uint64()), "t": pa.array([DAYS[0]])},
    )
    found = fit(path, "row ~ 1").predict(path, keep=["id", "t"], where="t > '1970-01-01'")
    assert list(found["id"]) == [-1, 2**63 + 1]
    assert list(found["t"]) == [datetime.datetime(1970, 1, 1), DAYS[0]]
