"""Tables as Markdown, LaTeX and CSV, in which users' names stay text."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import streamsub
from tests.report.test_report import Page
from tests.support import make_frame, run, write_parts

NAMES = [
    "=1+1",
    "@SUM(A1)",
    "-2",
    "a|b",
    "<b>x</b>",
    "*y* _z_",
    r"\input{x} 5% & $#",
    "[k](http://a.b)",
    "007",
]
FRAME = make_frame(900, "poisson").assign(
    **dict(zip(NAMES, np.random.default_rng(1).normal(size=(9, 900)), strict=True))
)


@pytest.fixture(scope="module")
def fits():
    formulas = ["y ~ g + " + " + ".join(f"`{each}`" for each in NAMES), "y ~ a + g"]
    return [streamsub.fit(FRAME, each, "poisson") for each in formulas]


@pytest.fixture(params=["one", "ratios", "side by side"])
def summary(request, fits):
    if request.param == "side by side":
        return streamsub.side_by_side(fits)
    return fits[0].summary(exponentiate=request.param == "ratios")


def test_markdown(summary):
    page = Page(MarkdownIt("commonmark").enable("table").render(summary.as_markdown()))
    assert set(NAMES) <= set(page.texts["td"])
    assert not page.elements.keys() & {"b", "em", "a", "code"}


def test_latex(summary):
    text = summary.as_latex()
    allowed = r"begin|end|hline|linewidth|text(backslash|asciitilde|asciicircum|less|greater|bar|asciigrave)"
    assert all(re.fullmatch(allowed, each) for each in re.findall(r"\\([a-z]+)", text))
    assert not re.search(r"(?<!\\)[%#_]", text)
    for columns, body in re.findall(r"\\begin\{tabular\}\{([lr]+)\}(.*?)\\end", text, re.S):
        rows = [line for line in body.splitlines() if line.endswith(r"\\")]
        assert {len(re.split(r"(?<!\\)&", row)) for row in rows} == {len(columns)}


def test_csv(summary):
    terms = [row[0] for row in csv.reader(io.StringIO(summary.as_csv()))]
    assert {"'=1+1", "'@SUM(A1)", "'-2", "'007", "a|b"} <= set(terms)


def test_csv_has_every_digit(fits):
    found = pd.read_csv(io.StringIO(fits[1].summary().as_csv()), float_precision="round_trip")
    pd.testing.assert_frame_equal(found, fits[1].tidy(), check_exact=True)


def test_models_side_by_side_share_their_rows(fits):
    rows = {
        line.split()[0]: line.split()[1:]
        for line in str(streamsub.side_by_side(fits)).splitlines()
        if line.strip()
    }
    shown = [float(each.rstrip("*")) for each in rows["g[T.west]"]]
    assert shown == pytest.approx([each.params["g[T.west]"] for each in fits], abs=1e-3)
    assert len(rows["a"]) == 1


def test_the_flags_and_a_job_file(tmp_path):
    write_parts(FRAME, tmp_path / "data", 1)
    (tmp_path / "job.toml").write_text('family = "poisson"\nformat = "markdown"\nexponentiate = true\n')
    printed = run("fit", "data", "y ~ g", "--config", "job.toml", "--out", "m.json", cwd=tmp_path).stdout
    fit = streamsub.load(tmp_path / "m.json")
    assert printed.strip() == fit.summary(exponentiate=True).as_markdown()
    both = run("show", "m.json", "m.json", "--format", "latex", cwd=tmp_path).stdout
    assert both.strip() == streamsub.side_by_side([fit, fit]).as_latex()
    assert run("show", "m.json", "--format", "csv", "--json", cwd=tmp_path).returncode == 2
    named = run("show", "m.json", "m.json", "--names", "old,new", "--format", "csv", cwd=tmp_path).stdout
    assert named.strip() == streamsub.side_by_side({"old": fit, "new": fit}).as_csv()
    assert "2 different name" in run("show", "m.json", "m.json", "--names", "a,a", cwd=tmp_path).stderr


def test_models_side_by_side_take_names(fits):
    summary = streamsub.side_by_side(dict(zip(("<b>", "full"), fits, strict=True)))
    assert {"(<b>)", "(full)"} <= set(
        Page(MarkdownIt().enable("table").render(summary.as_markdown())).texts["th"]
    )
    table = pd.read_csv(io.StringIO(summary.as_csv()), index_col="term")
    assert table.loc["g[T.west]", "estimate_full"] == pytest.approx(fits[1].params["g[T.west]"])


def test_side_by_side_says_where_references_differ():
    fits = [streamsub.fit(FRAME, "y ~ g", "poisson", where=each) for each in (None, "g != 'east'")]
    assert "'east' in (1), 'north' in (2)" in " ".join(streamsub.side_by_side(fits).split())
