"""Where the default scan spends its moves of the anchor, and its draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import streamsub
from streamsub.sampling import draw, ledger
from tests.support import gap, oracle, write_parts

ROWS = 320_000


def events(rates):
    random = np.random.default_rng(0)
    g, x = random.integers(len(rates), size=ROWS), random.normal(size=ROWS)
    y = random.random(ROWS) < expit(np.take(rates, g) + 0.3 * x)
    return pd.DataFrame({"y": 1 * y, "x": x, "g": np.char.add("g", g.astype(str))})


@pytest.mark.parametrize(
    ("order", "expected"), [(None, [2, 6, 24]), ("g", [2, 2, 4, 8, 16]), ("y", [2, 2, 4, 8, 16])]
)
def test_waves_grow_faster_only_where_chunks_are_alike(tmp_path, monkeypatch, order, expected):
    waves, read = [], ledger.Ledger.read
    monkeypatch.setattr(ledger.Ledger, "read", lambda *given: waves.append(len(given[-1])) or read(*given))
    frame = events(np.linspace(-1, 1, 8))
    frame = frame if order is None else frame.sort_values(order, kind="stable")
    data = write_parts(frame, tmp_path, 32)
    fit = streamsub.fit(data, "y ~ x + g", "binomial", size=8000, pilot_size=8000, seed=0)
    assert waves == expected
    assert gap(fit, oracle(frame, "y ~ x + g", "binomial")) < 0.35


def test_a_level_with_few_events_gets_more_draws_than_others_of_its_size(tmp_path, monkeypatch):
    found, sample = [], draw.Draws.sample
    monkeypatch.setattr(draw.Draws, "sample", lambda *given: found.append(sample(*given)) or found[-1])
    data = write_parts(events([0.0] * 39 + [-3.5]), tmp_path, 8)
    streamsub.fit(data, "y ~ x + g", "binomial", size=16_000, seed=0)
    draws = found[-1].table["g"].to_pandas()[found[-1].stratum >= 0].value_counts()
    assert draws["g39"] > 1.2 * draws.drop("g39").max()


def test_a_sample_of_most_rows_that_a_filter_leaves_takes_one_scan(tmp_path):
    data = write_parts(events([0.0, 1.0]), tmp_path, 8)
    fit = streamsub.fit(data, "y ~ x", "binomial", where="x > 2.1", size=4000, pilot_size=1000, seed=0)
    assert fit.reads == pytest.approx(2.0, abs=0.05)  # the other is for a random pilot
