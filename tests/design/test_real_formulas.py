"""Every function of a formula on real data in many chunks, against statsmodels on formulaic's columns."""

import numpy as np
import pandas as pd
import pytest

import streamsub
from tests.design.oracles import assert_same, reference
from tests.support import real_data, write_parts

pytestmark = pytest.mark.filterwarnings("ignore::streamsub.StreamsubWarning")

MOTOR = [
    "bs(DrivAge, df=5) + bs(log(Density), knots=[4, 6.5], degree=2) * VehGas",
    "cr(DrivAge, df=4, constraints='center') + poly(log(Density), 3) + I(scale(VehAge)**2)",
    "0 + cr(BonusMalus, knots=[60, 100]) + center(VehPower):VehGas",
    "cut(DrivAge, [0, 25, 40, inf]) * VehGas + pd.qcut(Density, 10) + pd.cut(VehAge, 2, labels=['new', "
    "'old'])",
    "lump(Region, 4000) + C(Area, levels=['F', 'E', 'D', 'C', 'B', 'A']) + C(clip(VehPower, 5, 9))",
    "where(VehAge > 0, log1p(VehAge), -1) + C(np.round(DrivAge, -2)) + sign(BonusMalus - 60)"
    " + where(Density > 1000, 'town', Area)",
]
START, END = "lpep_pickup_datetime", "lpep_dropoff_datetime"
TAXI = [
    f"C(weekday({START})) + C({START}.dt.hour) + I({START}.dt.day) + log1p(clip(minutes({END} - {START}), 0, "
    "90))",
    f"cc(hour({START}), df=4, constraints='center', lower_bound=0, upper_bound=24) + days({END})",
    "fillna(passenger_count, 1) + fillna(store_and_fwd_flag, 'N') + lump(PULocationID, 1500)",
]


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    motor = pd.read_parquet(real_data("fremtpl2freq")).sample(150_000, random_state=0).sort_values("Region")
    motor = motor.astype(dict.fromkeys(("Region", "Area", "VehGas"), object))
    taxi = pd.read_parquet(real_data("nyc_green_taxi_2022_03")).query(f"'2022-03' <= {START} < '2022-04'")
    taxi = taxi.assign(tipped=1.0 * (taxi["tip_amount"] > 0))
    return {
        name: (frame.reset_index(drop=True), write_parts(frame, tmp_path_factory.mktemp(name), files))
        for name, frame, files in (("motor", motor, 7), ("taxi", taxi, 12))
    }


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        *(("motor", f"ClaimNb ~ {each}", "poisson") for each in MOTOR),
        *(("taxi", f"tipped ~ {each}", "binomial") for each in TAXI),
    ],
)
def test_coefficients_names_and_predictions(tables, tmp_path, name, formula, family):
    frame, path = tables[name]
    expected, sizes = reference(frame, formula, family), {"size": 15_000, "seed": 0}
    exact = streamsub.fit(path, formula, family, exact=True, **sizes)
    if "PULocationID" in formula:  # numbers keep their order, which pandas' texts do not
        named = formula.replace("lump(PULocationID, 1500)", "C(lump(PULocationID, 1500), Treatment('other'))")
        expected = reference(frame, formula := named, family)
        exact = streamsub.fit(path, formula, family, exact=True, **sizes)
        assert set(exact.params.index) == set(expected.params.index)
        assert ((exact.params - expected.params) / expected.bse).abs().max() < 1e-5
    else:
        assert_same(exact, expected)
    exact.save(tmp_path / "model.json")
    np.testing.assert_allclose(streamsub.load(tmp_path / "model.json").predict(path), expected.mu, rtol=1e-5)
    usual = streamsub.fit(path, formula, family, **sizes)
    assert ((usual.params - expected.params) / expected.bse).abs().max(skipna=False) < 0.35
