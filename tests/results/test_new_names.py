"""Results ask objects and traits, so a family or covariance under a new name behaves as its parent does."""

import inspect

import numpy as np
import pyarrow as pa
import pytest

import streamsub
from streamsub.covariance import COVARIANCES
from streamsub.families import FAMILIES
from streamsub.prediction.kinds import PREDICTION_KINDS
from streamsub.prediction.request import KINDS, PREDICT_OPTIONS, PredictKeywords

pytestmark = pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")

_RANDOM = np.random.default_rng(0)
DATA = pa.table({"x": _RANDOM.normal(size=300), "y": _RANDOM.integers(0, 2, 300), "k": np.arange(300) % 3})


@pytest.mark.parametrize(
    ("family", "response", "kinds"),
    [("poisson", "k", KINDS[:2]), ("softmax", "k", KINDS), ("svm", "y", KINDS)],
)
def test_a_new_family_and_covariance_print_save_load_and_predict(
    family, response, kinds, monkeypatch, tmp_path
):
    monkeypatch.setitem(FAMILIES, "toy", type("Toy", (FAMILIES[family],), {"name": "toy"}))
    parent = streamsub.fit(DATA, f"{response} ~ x", family, cov="robust")
    monkeypatch.setitem(COVARIANCES, "robust", type("Ham", (COVARIANCES["robust"],), {"name": "ham"}))
    streamsub.fit(DATA, f"{response} ~ x", "toy", cov="robust", out=tmp_path / "m.json")
    toy = streamsub.load(tmp_path / "m.json")
    assert toy.params.equals(parent.params)
    assert {"toy,", "ham"} <= set(toy.summary().split())
    for kind in kinds:
        options = {"kind": kind, "keep": "x", "interval": None if kind == "class" else 0.9}
        assert toy.predict(DATA, **options).equals(parent.predict(DATA, **options))
        np.testing.assert_array_equal(toy.predict(DATA, kind=kind), parent.predict(DATA, kind=kind))


def test_the_copies_of_the_keywords_of_predict_agree():
    assert tuple(PREDICTION_KINDS) == KINDS
    typed = set(PredictKeywords.__annotations__)
    assert typed == {"kind", "unseen", "client", *PREDICT_OPTIONS}
    names = set(inspect.signature(streamsub.Fit.predict).parameters) - {"self", "unknown"}
    assert names == {"data", "out", "interval", "keep", *typed}
    lines = inspect.getdoc(streamsub.Fit.predict).splitlines()
    assert names <= {name for line in lines for name in line.split(", ")}
