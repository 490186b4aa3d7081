"""The chances and weights of the rows in a sample."""

import json

import numpy as np
import pandas as pd
import pytest

import streamsub
from tests.statistics.oracles import SAMPLED
from tests.support import FORMULA, make_frame


def test_a_case_weight_multiplies_the_chance_of_its_row():
    frame = make_frame(2000, "poisson")
    twins = pd.concat([frame.assign(w=1.0), frame.assign(w=3.0)], ignore_index=True)
    options = {"family": "poisson", "weights": "w", "method": "mV", "shrinkage": 0, "pool_pilot": False}
    rows = streamsub.sample(twins, FORMULA, **options, **SAMPLED).to_pandas()
    chances = rows.pivot_table("_probability", "a", "w").dropna()
    assert len(chances) > 50
    np.testing.assert_allclose(chances[3] / chances[1], 3, rtol=1e-5)


def test_a_row_that_is_taken_whole_is_not_counted_again_when_it_is_drawn():
    frame = make_frame(4000, "poisson")
    options = {"family": "poisson", "size": 2000, "pilot_size": 500, "seed": 1}
    fit = streamsub.fit(frame, FORMULA, **options)
    record = json.loads(fit.to_json())
    assert record["sample"]["whole"] > 200
    total = sum(each["weight"] for each in record["diagnostics"]["calibration"])
    assert total == pytest.approx(len(frame), rel=0.04)
