import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamsub
from streamsub.sources import open_source
from tests.sources.reading import bounds_offered, read, write

LEVELS = {
    "integers": pd.Index([-1, 2, 10, 100]),
    "narrow": pd.Index([2, 10, 100], dtype="uint8"),
    "nullable": pd.Index([2, 10, 100], dtype="Int64"),
    "objects": pd.Index([2, 10, 100], dtype=object),
    "floats": pd.Index([0.5, 2.0, 10.0]),
    "booleans": pd.Index([False, True]),
    "text": pd.Index(["10", "100", "2"]),
}


def frame_with(levels, rows=300):
    random = np.random.default_rng(0)
    codes = random.integers(len(levels), size=rows)
    return pd.DataFrame({"size": pd.Categorical.from_codes(codes, levels), "y": codes + random.random(rows)})


@pytest.mark.parametrize("stored", [False, True], ids=["memory", "parquet"])
@pytest.mark.parametrize("name", LEVELS)
def test_levels_are_ordered_and_named_as_in_formulaic(tmp_path, name, stored):
    data = frame = frame_with(LEVELS[name])
    if stored:
        frame.to_parquet(data := tmp_path / "a.parquet")
    y, matrix = formulaic.model_matrix("y ~ size", frame)
    fit = streamsub.fit(data, "y ~ size", family="gaussian")
    assert list(fit.params.index) == list(matrix.columns)
    np.testing.assert_allclose(fit.params, np.linalg.lstsq(matrix.to_numpy(float), y["y"])[0])


def test_levels_of_numbers_serve_in_a_sampled_fit_with_a_filter_and_a_reference(tmp_path):
    frame = frame_with(LEVELS["integers"], 120_000)
    frame.loc[::100, "size"] = None
    frame.to_parquet(tmp_path / "a.parquet")
    options = {"family": "gaussian", "where": "size >= 2", "size": 500, "pilot_size": 500}
    fit = streamsub.fit(tmp_path, "y ~ C(size, Treatment(10))", **options)
    means = frame.groupby("size")["y"].mean()
    assert [term.rpartition("[")[2] for term in fit.params.index[1:]] == ["T.2]", "T.100]"]
    np.testing.assert_allclose(fit.params, [means[10], means[2] - means[10], means[100] - means[10]])


@pytest.mark.parametrize(
    ("other", "values"),
    [
        (pa.array([300], pa.int16()), [2, 10, 300]),
        (pa.array([0.5]), [2.0, 10.0, 0.5]),
        (pa.array(["many"]), ["2", "10", "many"]),
    ],
)
def test_files_whose_levels_differ_in_type(tmp_path, other, values):
    write(tmp_path / "a.parquet", {"x": pa.array([2, 10], pa.int8()).dictionary_encode()})
    write(tmp_path / "b.parquet", {"x": other.dictionary_encode()})
    assert read(tmp_path) == {"x": values}
    assert open_source(tmp_path).columns["x"].type.value_type == pa.array(values).type


def test_row_groups_are_pruned_by_the_value_of_a_level(tmp_path):
    path = write(tmp_path / "a.parquet", {"x": pa.array([2, 10, 30]).dictionary_encode()}, row_group_size=2)
    assert bounds_offered(path, "x") == [(2, 10), (30, 30)]
