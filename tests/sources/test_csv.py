"""CSV as people and programs write it gives the fit of the same rows in memory, or says why not."""

import bz2
import csv
import gzip
import io
import lzma
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamsub
from streamsub import DataError, OutputError, StreamsubWarning, UsageError
from streamsub.sources.csv import blocks, conversion, planning
from tests.sources.reading import rows_of
from tests.support import FORMULA, make_frame, real_data, run

FRAME = make_frame(900, "poisson").astype({"y": int})[["y", "a", "b", "g"]].replace("west", "Zürich")
TEXT = FRAME.to_csv(index=False)
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")


def fit(data, formula=FORMULA, **options):
    return streamsub.fit(data, formula, family="poisson", exact=True, **options)


@pytest.fixture(scope="module")
def clean():
    return fit(FRAME)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module in (blocks, planning):
        monkeypatch.setattr(module, "BLOCK_BYTES", 2**14)


@pytest.fixture
def write(tmp_path):
    def write(content, name="rows.csv"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def same(found, wanted):
    pd.testing.assert_series_equal(found.params, wanted.params, rtol=1e-9)
    assert found.nobs == wanted.nobs


def packed(codec):
    with pa.CompressedOutputStream(sink := pa.BufferOutputStream(), codec) as stream:
        stream.write(TEXT.encode())
    return sink.getvalue().to_pybytes()


def zipped():
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", TEXT)
    return out.getvalue()


FORMS = {
    "plain.csv": TEXT,
    "mark.csv": TEXT.encode("utf-8-sig"),
    "wide.csv": TEXT.encode("utf-16"),
    "unmarked.csv": TEXT.encode("utf-16-be"),
    "excel.txt": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "mac.csv": TEXT.replace("\n", "\r"),
    "german.csv": GERMAN,
    "hinted.csv": "sep=;\n" + GERMAN,
    "tabs.tsv": TEXT.replace(",", "\t"),
    "bars.psv": TEXT.replace(",", "|"),
    "quoted.csv": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "quoted_commas.csv": FRAME.to_csv(index=False, decimal=","),
    "breaks.csv": FRAME.assign(note='say "no",\nthen\r\n"go"').to_csv(index=False),
    "inches.csv": TEXT.replace("\n", ',5" nail\n'),
    "title.csv": "Claims, by region\n\n" + TEXT,
    "padded_title.csv": "Claims;;;\n;;;\n" + GERMAN,
    "comments.csv": "# made, by, a, tool\n# of ours\n" + TEXT,
    "blanks.csv": "\n" + TEXT.replace("east\n", "east\n\n  \n") + "\n\x1a",
    "spaces.csv": TEXT.replace(",", " , "),
    "trailing.csv": "y,a,b,g\n" + TEXT.partition("\n")[2].replace("\n", ",\n"),
    "r.tsv": FRAME.rename(index=str).to_csv(sep="\t", quoting=csv.QUOTE_NONNUMERIC, index_label=False),
    "numpy.csv": "# " + TEXT,
    "roomy.csv": FRAME.to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC).replace(",", ", "),
    "year.csv": "Report,,,,\n" + FRAME.assign(**{"2020": 1}).to_csv(index=False),
    "index.csv": FRAME.to_csv(),
    "rows.csv.gz": gzip.compress(TEXT[:999].encode()) + gzip.compress(TEXT[999:].encode()),
    "rows.csv.bz2": bz2.compress(TEXT.encode()),
    "rows.csv.xz": lzma.compress(TEXT.encode()),
    "rows.csv.zst": packed("zstd"),
    "rows.csv.lz4": packed("lz4"),
    "rows.csv.zip": zipped(),
}


@pytest.mark.parametrize("name", FORMS)
def test_forms_give_the_clean_fit(write, clean, name):
    same(found := fit(write(FORMS[name], name)), clean)
    assert not found.warnings


def test_a_code_page_is_guessed_aloud_or_given(write, clean):
    path = write(TEXT.encode("cp1252"))
    with pytest.warns(StreamsubWarning, match="Windows-1252: 'Zürich'.*--encoding"):
        same(fit(path), clean)
    same(fit(write(TEXT.encode("cp850"), "dos.csv"), encoding="cp850"), clean)
    line = 2 + list(FRAME["g"]).index("Zürich")
    with pytest.raises(DataError, match=f"line {line}, is not valid utf-8"):
        fit(path, encoding="utf-8")


@pytest.mark.parametrize("marker", ["", "NA", "NULL", ".", " N/A "])
def test_missing_values(write, marker):
    frame = FRAME.assign(a=FRAME["a"].where(FRAME.index % 7 > 0), y=FRAME["y"].where(FRAME.index < 500))
    same(fit(write(frame.to_csv(index=False, na_rep=marker, float_format="%.17g"))), fit(frame))


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        (["1"] * 9000 + ["2.5"], {}, [1.0] * 9000 + [2.5]),
        (["10001"] * 9000 + ["00501"], {}, ["10001"] * 9000 + ["00501"]),
        (["9223372036854775807", "-1"], {}, [2**63 - 1, -1]),
        (["18446744073709551615", "1"], {}, ["18446744073709551615", "1"]),
        (["0x1F", "0x2"], {}, ["0x1F", "0x2"]),
        (["1e3", "-inf", "2"], {}, [1000, -np.inf, 2]),
        (["TRUE", "false", ""], {}, [True, False, None]),
        (["1,234", "1,234.5"], {"decimal": "."}, [1234, 1234.5]),
        (["1,234", "1.234,5", "1 000"], {"decimal": ","}, [1.234, 1234.5, 1000]),
        (["1,234", "0,5"], {}, [1.234, 0.5]),
        (["NA", "DE", "?"], {"na_values": "?"}, ["NA", "DE", None]),
        (["-999", "3", "-999.0"], {"na_values": [-999]}, [None, 3, None]),
        (["250.1", "250.10"], {}, ["250.1", "250.10"]),
        (["05Mar2024"], {"date_format": "%d%b%Y"}, [pd.Timestamp("2024-03-05").date()]),
        (["1", "2"], {"text_columns": "x"}, ["1", "2"]),
        (["2024-03-04", "2024/03/05"], {}, list(pd.date_range("2024-03-04", periods=2).date)),
        (["03/04/2024"], {"date_format": "%d/%m/%Y"}, [pd.Timestamp("2024-04-03").date()]),
        (["3.4.24 01:30"], {"date_format": "%d.%m.%y %H:%M"}, [pd.Timestamp("2024-04-03 01:30")]),
        (["2024-03-04T01:00:00.1234567+01:00"], {}, [pd.Timestamp("2024-03-04 00:00:00.123456Z")]),
        (
            ["2024-03-04"] * 3000 + ["2024-03-04 12:00"],
            {},
            [pd.Timestamp(2024, 3, 4, h) for h in [0] * 3000 + [12]],
        ),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_type_is_chosen_over_all_rows(write, cells, options, values):
    path = write("n,x\n" + "".join(f'1,"{cell}"\n' for cell in cells))
    assert rows_of(path, ["x"], **options)["x"].to_pylist() == values


@pytest.mark.parametrize(
    ("cells", "delimiter", "message"),
    [
        (["1"] * 9000 + ["none"], ",", "'none' in .*rows.csv, line 9,002.*--na-values.*--text-columns"),
        (["12", "1,234"], ",", "'1,234' in .*line 3.*--decimal"),
        (["12", "1,234"], "\t", "'1,234'.*--decimal"),
        (["12", "1.234"], ";", "'1.234'.*--decimal"),
        (["987", "2.340"], "\t", "'2.340'.*--decimal"),
        (["Mar 05, 2024"], ",", "--date-format"),
        (["2024-3-5"], ",", "--date-format"),
        (["1.5", "2,5"], ";", "'1.5'.*'2,5'.*--decimal"),
        (["1,234.50"], ",", "--decimal"),
        (["03/04/2024"], ",", "'03/04/2024'.*--date-format"),
        (["2024-02-28", "2024-02-28", "2024-02-31"], ",", "'2024-02-31' in .*line 4"),
        (["DE", "NA", "FR"], ",", "'NA' in .*line 3.*--na-values"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_two_readings_are_refused_with_the_flag(write, cells, delimiter, message):
    path = write(f"y{delimiter}x\n" + "".join(f'1{delimiter}"{cell}"\n' for cell in cells))
    with pytest.raises(DataError, match=message):
        fit(path, "y ~ x")
    assert fit(path, "y ~ 1").nobs == len(cells)


def test_a_factor_may_mix_numbers_and_words(write):
    frame = FRAME.assign(doors=["2", "4"] * 440 + ["more"] * 20)
    same(fit(write(frame.to_csv(index=False)), "y ~ C(doors)"), fit(frame, "y ~ C(doors)"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,2,3", "3 field.* the header has 4"),
        ("1,2,3,east,5", "5 field"),
        ('1,2,3,"east', "quote that is not closed"),
        ('1,2,3,"east\n1,2,3,"west', "quote that is not closed"),
    ],
)
@pytest.mark.parametrize("at", [2, 700])
def test_a_bad_line_is_named(write, line, message, at):
    lines = TEXT.replace("north\n", '"nor\nth"\n\n', 9 * (at > 2)).splitlines()
    lines.insert(at - 1, line)
    with pytest.raises(DataError, match=f"rows.csv, line {at}, has .*{message}"):
        fit(write("\n".join(lines) + "\n"))


def test_quotes_that_may_have_swallowed_rows_are_named(write):
    notes = ["plain"] * 900
    notes[100], notes[110] = '"open', '12"'
    with pytest.warns(StreamsubWarning, match="line 102, opens a quote"):
        fit(write(FRAME.assign(note=notes).to_csv(index=False, quoting=csv.QUOTE_NONE, quotechar="'")))


def test_keys_that_would_merge_as_numbers_stay_apart(write):
    frame = FRAME.assign(key=[f"{10**17 + n}.0" if n == 7 else str(10**17 + n) for n in range(30)] * 30)
    path = write(frame.to_csv(index=False))
    same(fit(path, "y ~ a | key"), fit(frame, "y ~ a | key"))
    np.testing.assert_allclose(fit(path, cluster="key").bse, fit(frame, cluster="key").bse)


def test_one_column_keeps_its_missing_rows(write, tmp_path):
    model = fit(FRAME, "y ~ a")
    model.predict(write("a\n1\n\n2\n"), out := tmp_path / "out.csv")
    assert list(pd.read_csv(out).iloc[:, 0].isna()) == [False, True, False]


def test_a_state_among_the_data_is_not_data(write, tmp_path):
    for count, name in enumerate(("a.csv", "b.csv"), 1):
        found = fit(write(TEXT, name).parent, state=tmp_path / "state")
        assert (found.nobs, list(found.warnings)) == (900 * count, [])


def test_a_file_cut_short(write):
    with pytest.raises(DataError, match=r"line 901, has 3 field.*cut short"):
        fit(write(TEXT[: TEXT.rindex(",")]))
    with pytest.warns(StreamsubWarning, match="line 901, has no line break"):
        fit(write(FRAME[["y", "g", "a", "b"]].to_csv(index=False)[:-5]))
    for name in ("rows.csv.gz", "rows.csv.zst", "rows.csv.xz"):
        with pytest.raises(DataError, match=f"Cannot read .*{name}"):
            fit(write(FORMS[name][:-20], name))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.partition("\n")[2], "no header"),
        (TEXT.replace("y,a,b", "y,a,a,b").replace("\n", ",1\n").replace("g,1", "g"), "more than once"),
        ("y,a,b,g\n", "no rows"),
        ("", "zero bytes"),
        (bytes(range(9)) * 99, "not text"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_files_that_hold_no_table(write, content, message):
    with pytest.raises(DataError, match=message):
        fit(write(content), "y ~ a + I(g == 'east')")


@given(
    st.lists(st.lists(st.text('ab,"\n\r ', max_size=6), min_size=2, max_size=2), min_size=1),
    st.integers(1, 30),
)
def test_blocks_are_cut_between_rows(rows, size):
    csv.writer(out := io.StringIO()).writerows(rows)
    stream = io.BytesIO(out.getvalue().encode())
    content = SimpleNamespace(read=lambda _: stream.read(size))
    dialect = SimpleNamespace(delimiter=",", newline=b"\n", names=("p", "q"), start=0)
    found = [
        [(cell or b"").decode() for cell in row]
        for block in blocks.blocks(content, dialect)
        for row in zip(*(each.to_pylist() for each in block.parse([0, 1], ())), strict=True)
    ]
    assert found == rows


def test_many_files_with_partitions_and_other_orders(write, tmp_path):
    write(FRAME[:300].to_csv(index=False), "data/year=2024/a.csv")
    write(
        gzip.compress(
            FRAME[300:][["g", "b", "a", "y"]].rename(columns=str.upper).to_csv(index=False, sep=";").encode()
        ),
        "data/year=2025/b.csv.gz",
    )
    write("y,a,b,g\n", "data/year=2025/none.csv")
    write("About these files", "data/README.txt")
    whole = FRAME.assign(year=np.where(FRAME.index < 300, 2024, 2025))
    same(fit(tmp_path / "data", FORMULA + " + C(year)"), fit(whole, FORMULA + " + C(year)"))
    same(fit(tmp_path / "data", where="year == 2025"), fit(FRAME[300:]))
    write("y,b,g\n1,2,east\n", "data/year=2025/short.csv")
    with pytest.raises(DataError, match=r"'a' is missing from .*short\.csv"):
        fit(tmp_path / "data")


@pytest.fixture
def parsed(monkeypatch):
    """The files that were parsed, each time."""
    seen, real = [], conversion._tasks
    monkeypatch.setattr(
        conversion, "_tasks", lambda file, copies: seen.append(file.entry.key) or real(file, copies)
    )
    return seen


def test_a_slip_in_the_formula_costs_no_parse(write, parsed):
    with pytest.raises(UsageError, match="'age'"):
        fit(write(TEXT), "y ~ log(b + 2) + g + age")
    assert not parsed


def test_the_state_keeps_what_was_parsed(write, tmp_path, parsed, clean):
    data, state = write(FRAME[:600].to_csv(index=False), "data/a.csv").parent, tmp_path / "state"
    fit(data, state=state)
    write(FRAME[600:].to_csv(index=False), "data/b.csv")
    same(fit(data, state=state), clean)
    assert parsed == ["a.csv", "b.csv"]
    shutil.copytree(state, moved := tmp_path / "moved")
    same(fit(data, state=moved), clean)
    assert len(parsed) == 2
    for piece in state.rglob("0.piece"):
        piece.write_bytes(piece.read_bytes().replace(b"east", b"oops"))
    same(fit(data, state=state), clean)
    write(FRAME[600:].assign(y=FRAME["y"] ^ 1).to_csv(index=False), "data/b.csv")
    assert fit(data, state=state).params["a"] != pytest.approx(clean.params["a"])
    (data / "b.csv").unlink()
    fit(data, state=state)
    assert len(list(state.rglob("*.rows"))) == 1


def test_copies_are_private_and_removed(write, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    fit(write(TEXT))
    with pytest.raises(DataError):
        fit(write(TEXT + "1,2\n", "bad.csv"))
    monkeypatch.setattr(conversion, "_BYTES_TO_ESTIMATE", 1)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10))
    with pytest.raises(OutputError, match=r"needs about .* Set TMPDIR"):
        fit(write(TEXT + TEXT.partition("\n")[2] * 9))
    assert not list(scratch.iterdir())


def test_a_killed_process_leaves_no_copy(tmp_path):
    script = "from streamsub.scratch import *\nwith private_directory() as p: print(p, flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", script], env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes
    ) as job:
        assert os.stat(job.stdout.readline().strip()).st_mode & 0o077 == 0
        job.send_signal(signal.SIGKILL)
    for _ in range(200):
        time.sleep(0.05 * any(tmp_path.iterdir()))
    assert not list(tmp_path.iterdir())


def test_every_command_reads_it(write, clean):
    path = write(GERMAN)
    described = {each["name"]: (each["type"], each["nulls"]) for each in streamsub.inspect(path)["columns"]}
    assert described == {"y": ("int64", 0), "a": ("float64", 0), "b": ("float64", 0), "g": ("text", 0)}
    np.testing.assert_allclose(clean.predict(path), clean.predict(FRAME))
    assert clean.evaluate(path, by="g").deviance == pytest.approx(clean.deviance)
    drawn = [
        streamsub.sample(each, FORMULA, family="poisson", size=200, pilot_size=200, seed=1)
        for each in (path, FRAME)
    ]
    assert list(drawn[0].to_pandas().columns) == list(drawn[1].to_pandas().columns)


def test_levels_that_were_text_stay_text_in_predictions(write):
    frame = FRAME.assign(zip=["01", "10", "11"] * 300)
    model = fit(frame, "y ~ zip")
    np.testing.assert_allclose(model.predict(write("zip\n10\n11\n")), model.predict(frame[1:3]))


@pytest.mark.parametrize("name", ["out.csv", "out.tsv.gz"])
def test_predictions_as_csv_keep_text_as_text(write, tmp_path, clean, name):
    notes = ["=1+2", "@cmd", "007", "-x", "TRUE", 'a "b", c', "a long plain text", None, "\t=1"] * 100
    frame, out = FRAME.assign(**{"=note": notes}), tmp_path / name
    for _ in range(2):
        clean.predict(frame, out=out, keep=["=note", "b"])
    read = pd.read_csv(out, sep="\t" if "tsv" in name else ",")
    assert list(read["'=note"][:7]) == ["'=1+2", "'@cmd", "'007", "'-x", "'TRUE", *notes[5:7]]
    assert read["'=note"][8][0] != "\t"
    np.testing.assert_allclose(read.iloc[:, 1:], np.c_[FRAME["b"], clean.predict(FRAME)])
    with pytest.raises(OutputError, match="not an earlier set"):
        clean.predict(frame, out=write(TEXT))
    with pytest.raises(UsageError, match="CSV cannot hold 'list'"):
        clean.predict(pa.table(FRAME).append_column("list", [[[1]] * 900]), out=out, keep="list")


def test_the_command_takes_the_flags(write):
    path = write(GERMAN.replace(";", ":").replace("east", "?"), "rows.dat")
    done = run(
        "fit", path, FORMULA, "--family", "poisson", "--delimiter", ":", "--decimal", ",", "--na-values", "?"
    )
    assert "g[T.north]" in done.stdout
    assert "?" not in done.stdout


def test_options_for_other_data_are_refused():
    with pytest.raises(UsageError, match="delimiter is for CSV"):
        fit(FRAME, delimiter=";")


def test_real_rows(tmp_path):
    frame = pd.read_parquet(source := real_data("nmes1988"))
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    formula = "visits ~ chronic + age + gender + school"
    np.testing.assert_allclose(fit(path, formula).bse["age"], fit(source, formula).bse["age"], rtol=1e-9)
