"""The HTML report and the plots."""

import json
import sys
import warnings
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import streamsub
from streamsub.cli.app import app
from streamsub.execution.progress import log

ODD_LEVELS = ["<script>alert(1)</script>", r"$\nonsense{$", "$5 to $10", "_a & b", "東京"]
ODD_COLUMN = "<b>$x$"


def make(rows=6000):
    random = np.random.default_rng(0)
    x = random.normal(size=rows)
    return pd.DataFrame(
        {
            "x": x,
            ODD_COLUMN: x,
            "z": random.normal(size=rows),
            "odd": random.choice(["!first", *ODD_LEVELS], rows),
            "many": random.integers(0, 250, rows),
            "count": random.poisson(np.exp(0.5 + 0.3 * x)),
            "event": x + random.logistic(size=rows) > 0,
        }
    )


DATA = make()
SAMPLED = {"size": 1000, "pilot_size": 500, "seed": 1}
RESULTS = {
    "whole": lambda: streamsub.fit(DATA, "count ~ x + z", "poisson"),
    "sampled": lambda: streamsub.fit(DATA, "event ~ x + z", "binomial", **SAMPLED),
    "iboss": lambda: streamsub.fit(DATA, "z ~ x", "gaussian", method="iboss", size=400),
    "svm": lambda: streamsub.fit(DATA, "event ~ x", "svm"),
    "softmax": lambda: streamsub.fit(DATA, "odd ~ x", "softmax"),
    "wide": lambda: streamsub.fit(DATA, "count ~ x + I(2 * x) + C(many)", "poisson"),
    "tiny": lambda: streamsub.fit(DATA[:2], "z ~ x", "gaussian"),
    "odd": lambda: streamsub.fit(DATA, f"count ~ `{ODD_COLUMN}` + odd + I(2 * `{ODD_COLUMN}`)", "poisson"),
    "several": lambda: streamsub.fit_many(DATA, ["count ~ x", "count ~ x + z"], family="poisson"),
    "average": lambda: streamsub.average(DATA, "count ~ x + z", "all", family="poisson"),
}
PLOTS = dict.fromkeys(RESULTS, ("calibration",)) | {
    "sampled": ("calibration", "sample"),
    "iboss": ("calibration", "sample"),
    "tiny": (),
    "several": ("calibration", "models"),
    "average": ("calibration", "models"),
}


def result(name):
    with warnings.catch_warnings(action="ignore", category=streamsub.StreamsubWarning):
        return RESULTS[name]()


class Page(HTMLParser):
    """The attributes of each kind of element, and the texts directly inside it."""

    def __init__(self, html):
        super().__init__()
        self.elements, self.texts, self._open = {}, {}, None
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.elements.setdefault(tag, []).append(dict(attributes))
        self._open = tag

    def handle_data(self, data):
        self.texts.setdefault(self._open, []).append(data)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", RESULTS)
def test_every_saved_result_has_a_self_contained_report(name, tmp_path):
    result(name).save(tmp_path / "m.json")
    loaded = streamsub.load(tmp_path / "m.json")
    page = Page(loaded.to_html())
    terms = (loaded[-1] if name == "several" else loaded).formula.split(" ~ ")[1].split(" + ")
    figures = [figure["aria-label"] for figure in page.elements["figure"]]
    assert len(page.elements["svg"]) == len(figures) == len(terms) + len(PLOTS[name])
    assert {*PLOTS[name], "x" if name != "odd" else "odd"} <= set(figures)
    for fit in loaded if name == "several" else [loaded]:
        assert set(fit.params.index) <= set(page.texts["td"])
    assert set(loaded.warnings + loaded.notes) <= set(page.texts.get("li", []))
    assert not page.elements.keys() & {"script", "link", "img", "image", "iframe", "b"}
    attributes = [pair for each in page.elements.values() for element in each for pair in element.items()]
    assert all(value.startswith("#") for key, value in attributes if key.endswith(("href", "src")))
    ids = [value for key, value in attributes if key == "id"]
    assert len(ids) == len(set(ids))

    drawn = [text.strip() for text in page.texts["text"]]
    if name == "odd":
        assert {ODD_COLUMN, "!first (reference)", *ODD_LEVELS[1:]} <= set(drawn)
    if name == "softmax":
        assert set(ODD_LEVELS[1:]) <= set(drawn)
    if name == "wide":
        assert {"x", "0 (reference)", "249"} <= set(drawn)
        assert "1 of its coefficients has no estimate." in page.texts["figcaption"]


def test_the_plot_shows_the_estimates_intervals_and_bins_of_statsmodels():
    expected = smf.glm("count ~ x + z", DATA, family=sm.families.Poisson()).fit()
    figure = result("whole").plot()
    curve, _, calibration, _ = figure.axes
    x, effect = curve.lines[-1].get_data()
    run = x - x[effect == 0]
    assert_allclose([x[0], *x[effect == 0], x[-1]], DATA.x.quantile([0.001, 0.5, 0.999]), atol=0.05)
    assert_allclose(effect, expected.params["x"] * run, atol=1e-7)
    band = curve.collections[0].get_paths()[0].vertices
    assert_allclose(
        np.unique(band[band[:, 0] == x[-1], 1]), expected.conf_int().loc["x"] * run[-1], atol=1e-7
    )
    bins = DATA.assign(mean=expected.mu).groupby(pd.qcut(expected.mu, 20), observed=True)[["mean", "count"]]
    assert_allclose(calibration.lines[0].get_xydata(), bins.mean(), rtol=1e-2)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_factor_has_every_level_in_order_with_its_rows():
    formula = "count ~ C(many % 12, Treatment(5))"
    (axes,) = streamsub.fit(DATA, formula, "poisson").plot(formula[8:], exponentiate=True).axes
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert names == [f"{n} (reference)" if n == 5 else str(n) for n in range(12)]
    groups = DATA.groupby(DATA.many % 12)["count"]
    assert_allclose(axes.lines[1].get_xdata(), groups.mean() / groups.mean()[5], rtol=1e-6)
    assert [int(label.get_text()) for label in axes.child_axes[0].get_yticklabels()] == groups.size().tolist()


def test_a_spline_is_drawn_as_it_predicts():
    fit = streamsub.fit(DATA, "count ~ bs(x, df=5)", "poisson")
    x, effect = fit.plot("bs(x, df=5)").axes[0].lines[-1].get_data()
    linear = fit.predict({"x": x}, kind="linear")
    assert_allclose(effect, linear - linear[effect == 0], atol=1e-9)


@pytest.mark.parametrize(
    ("name", "panels"), [("bs(x,df=5)", 1), ("many", 1), ("odd", 2), (["odd", "C(odd)"], 2)]
)
def test_terms_are_found_by_a_column_or_as_typed(name, panels):
    fit = streamsub.fit(DATA, "count ~ bs(x,df=5) + C(odd) * I(x > 0) + log1p(many)", "poisson")
    assert len(fit.plot(name).subfigs) == panels
    for wrong in ("man", "df", "C", "5", ""):
        with pytest.raises(streamsub.UsageError, match=r"It has .*log1p\(many\)"):
            fit.plot(wrong)


def test_one_plot_can_be_chosen():
    averaged = result("average")
    (axes,) = averaged.plot("models").axes
    assert_allclose([bar.get_width() for bar in axes.patches], sorted(averaged.models.weight, reverse=True))
    with pytest.raises(streamsub.UsageError, match="It has coefficients, calibration, models"):
        averaged.plot("sample")


def test_without_matplotlib_the_report_keeps_its_tables(monkeypatch):
    fitted = result("sampled")
    full = Page(fitted.to_html())
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    bare = Page(fitted.to_html())
    assert "svg" not in bare.elements
    assert bare.texts["td"] == full.texts["td"]
    assert {"stratum", "observed", "coef"} <= set(bare.texts["th"])
    assert any('pip install ".[plot]"' in text for text in bare.texts["p"])
    with pytest.raises(streamsub.StreamsubError, match=r'pip install "\.\[plot\]"'):
        fitted.plot()


@pytest.mark.parametrize("field", ["diagnostics", "sample", "timings", "input", "notes"])
def test_damage_to_what_only_the_report_uses_shows_on_loading(field, tmp_path):
    record = json.loads(result("sampled").to_json())
    (tmp_path / "m.json").write_text(json.dumps(record | {field: 7}))
    with pytest.raises(streamsub.DataError, match=r"m\.json is damaged"):
        streamsub.load(tmp_path / "m.json")


def test_show_writes_the_report_that_the_fit_wrote(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, [] if name == "handlers" else getattr(log, name))
    streamsub.fit(DATA, "count ~ x", "poisson", out="m.json", report="fit.html")
    assert CliRunner().invoke(app, ["show", "m.json", "--report", "show.html"]).exit_code == 0
    assert (tmp_path / "show.html").read_bytes() == (tmp_path / "fit.html").read_bytes()
    assert CliRunner().invoke(app, ["show", "m.json", "--report", "m.json"]).exit_code == 5
    assert streamsub.load("m.json").formula == "count ~ x"


def test_a_slope_without_an_estimate_is_not_drawn():
    rows = DATA.assign(g=DATA.many % 3, y=DATA["count"] * (DATA.many % 3 < 2))
    with pytest.warns(streamsub.StreamsubWarning):
        figure = streamsub.fit(rows, "y ~ C(g) + C(g):x", "poisson").plot("C(g):x")
    assert [text.get_text().strip() for text in figure.subfigs[0].legends[0].texts] == ["0", "1"]
