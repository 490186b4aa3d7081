"""The fit does not depend on who wrote the data, or on how its rows are split."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamsub
from streamsub.sources import open_source
from tests.sources.writers import WRITERS, example_table
from tests.support import FORMULA, ROOT, error_gap, gap, make_frame, oracle, write_parts

EXACT = {"family": "binomial", "exact": True, "size": 800, "pilot_size": 400, "seed": 0}
FRAME = make_frame(4000)


@pytest.fixture(scope="module")
def reference():
    return oracle(FRAME, FORMULA, "binomial")


@settings(max_examples=25)
@given(
    st.lists(st.integers(0, 4000), max_size=6), st.integers(7, 3000), st.sampled_from([None, "y", "g", "a"])
)
def test_the_exact_fit_does_not_depend_on_files_row_groups_or_order(
    tmp_path_factory, reference, cuts, group, order
):
    directory, table = tmp_path_factory.mktemp("split"), pa.Table.from_pandas(FRAME)
    table, edges = table.sort_by(order) if order else table, [0, *sorted(cuts), 4000]
    for number, start in enumerate(edges[:-1]):
        pq.write_table(
            table[start : edges[number + 1]], directory / f"{number}.parquet", row_group_size=group
        )
    fit = streamsub.fit(directory, FORMULA, **EXACT)
    assert gap(fit, reference) < 1e-5
    assert error_gap(fit, reference) < 1e-6


def test_tables_in_memory(tmp_path, reference):
    mapped = np.memmap(tmp_path / "a.bin", np.float64, "w+", shape=4000)
    mapped[:] = FRAME["a"]
    arrays = {name: FRAME[name].to_numpy() for name in FRAME} | {"a": mapped}
    categorical = FRAME.assign(g=pd.Categorical(FRAME["g"], ["west", "unused", "north", "east"]))
    for data in (FRAME, categorical, pa.Table.from_pandas(FRAME), pl.from_pandas(FRAME), arrays):
        assert gap(streamsub.fit(data, FORMULA, **EXACT), reference) < 1e-5


@pytest.mark.parametrize("trouble", ["unused entry", "plain pages", "full dictionary", "none"])
def test_levels_guessed_from_dictionaries_are_checked(tmp_path, trouble, visits):
    frame, options = make_frame(240_000), {}
    if trouble == "unused entry":
        frame["g"] = pd.Categorical(frame["g"], ["a level that is gone", "east", "north", "west"])
    if trouble in ("plain pages", "full dictionary"):
        frame.loc[230_000:230_199, "g"] = "late"
        options = {"use_dictionary": False} if trouble == "plain pages" else {"dictionary_pagesize_limit": 1}
    fit = streamsub.fit(write_parts(frame, tmp_path, 2, **options), FORMULA, family="binomial", seed=0)
    surveyed = sum(rows for kind, _, rows in visits if kind == "Survey")
    assert gap(fit, streamsub.fit(frame.astype({"g": str}), FORMULA, **EXACT)) < 0.35
    assert (surveyed == 0) == (trouble in ("none", "unused entry"))
    assert fit.reads < 1.2 or trouble == "full dictionary"
    assert ("for a new level" in " ".join(fit.notes)) == (trouble == "full dictionary")


@pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")
def test_no_public_test_file_causes_a_traceback():
    paths = sorted((ROOT.parent / "shared" / "data" / "parquet-testing").glob("*.parquet"))
    if not paths:
        pytest.skip("the Parquet test files are not here")
    fitted = 0
    for path in paths:
        for name in list(open_source(path).columns)[:12]:
            for formula in (
                f"Q({name!r}) ~ 1",
                f"I(Q({name!r}) == Q({name!r})) ~ C(Q({name!r}) > 3)",
                f"C(Q({name!r})) ~ 1",
            ):
                try:
                    fitted += bool(
                        streamsub.fit(
                            path, formula, family="softmax" if formula[0] == "C" else "gaussian"
                        ).nobs
                    )
                except streamsub.StreamsubError as error:
                    assert str(error)  # noqa: PT017
    assert fitted > 200


@pytest.mark.parametrize("writer", WRITERS)
def test_every_writer_gives_the_same_exact_fit(tmp_path, writer):
    table, formula = example_table(), "y ~ x + visits + member + region"
    expected = oracle(table.to_pandas(), formula, "binomial")
    fit = streamsub.fit(WRITERS[writer](table, tmp_path), formula, **EXACT)
    assert gap(fit, expected) < 1e-6
    assert error_gap(fit, expected) < 1e-6
