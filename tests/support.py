"""Generated data, the statsmodels oracle, and the command."""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "streamsub"]
FORMULA = "y ~ a + b + g"

_LINKS = {
    "identity": sm.families.links.Identity,
    "log": sm.families.links.Log,
    "logit": sm.families.links.Logit,
    "probit": sm.families.links.Probit,
    "cloglog": sm.families.links.CLogLog,
    "inverse": sm.families.links.InversePower,
    "sqrt": sm.families.links.Sqrt,
    "inverse-squared": sm.families.links.InverseSquared,
}
_FAMILIES = {
    "gaussian": (sm.families.Gaussian, "identity", {}),
    "binomial": (sm.families.Binomial, "logit", {}),
    "poisson": (sm.families.Poisson, "log", {}),
    "gamma": (sm.families.Gamma, "log", {}),
    "inverse-gaussian": (sm.families.InverseGaussian, "log", {}),
    "negative-binomial": (sm.families.NegativeBinomial, "log", {"alpha": 1.0}),
    "tweedie": (sm.families.Tweedie, "log", {"var_power": 1.5}),
}


def real_data(name):
    path = ROOT.parent / "shared" / "data" / "real" / f"{name}.parquet"
    if not path.exists():
        pytest.skip(f"{name} is not here")
    return path


def make_frame(rows, family="binomial", seed=0):
    """Numbers a and b, a category g, weights w, an exposure e, and a response y that suits the family."""
    random = np.random.default_rng(seed)
    a, b = random.normal(size=rows), random.uniform(-1, 3, rows)
    g = random.choice(3, rows, p=[0.5, 0.3, 0.2])
    eta = -0.4 + 0.6 * a - 0.3 * b + np.array([0, 0.4, -0.3])[g]
    responses = {
        "gaussian": lambda: eta + random.normal(size=rows) * (1 + 0.5 * np.abs(a)),
        "binomial": lambda: (random.random(rows) < expit(eta)).astype(float),
        "poisson": lambda: random.poisson(np.exp(eta)).astype(float),
        "gamma": lambda: random.gamma(2, np.exp(eta) / 2),
        "softmax": lambda: (np.stack([0 * a, eta, 0.5 * b - a]) + random.gumbel(size=(3, rows))).argmax(
            axis=0
        ),
    }
    columns = {"a": a, "b": b, "g": np.array(["east", "north", "west"])[g], "y": responses[family]()}
    return pd.DataFrame(
        columns | {"w": random.integers(1, 5, rows).astype(float), "e": random.uniform(0.2, 1, rows)}
    )


def write_parts(frame, directory, files=4, first=0, **options):
    directory.mkdir(parents=True, exist_ok=True)
    table, edges = (
        pa.Table.from_pandas(frame, preserve_index=False),
        np.linspace(0, len(frame), files + 1).astype(int),
    )
    for number in range(files):
        part = table.slice(edges[number], edges[number + 1] - edges[number])
        pq.write_table(part, directory / f"part-{first + number:03d}.parquet", **options)
    return directory


def oracle(frame, formula, family, link=None, fit=None, **model):
    """statsmodels' fit of all rows."""
    kind, usual, shape = _FAMILIES[family]
    with warnings.catch_warnings(action="ignore"):
        glm = smf.glm(
            formula, frame, family=kind(_LINKS[link or usual](), check_link=False, **shape), **model
        )
        settings = {"tol": 1e-11, "tol_criterion": "params", "rtol": 1e-10}
        if link == "inverse-squared":  # from its usual start, statsmodels steps out of this link's range
            settings["start_params"] = np.eye(glm.exog.shape[1])[0] / glm.endog.mean() ** 2
        result = glm.fit(**(settings | (fit or {})))
    assert result.converged
    return result


def gap(fit, reference):
    """The largest distance between two fits' coefficients, in the reference's standard errors."""
    assert set(fit.params.index) == set(reference.params.index)
    return float(np.max(np.abs((fit.params - reference.params) / reference.bse).to_numpy()))


def error_gap(fit, reference):
    return float(np.max(np.abs(fit.bse / reference.bse - 1).to_numpy()))


def run(*arguments, env=None, **options):
    return subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        **options,
    )


def make_panel(rows, users, seed=0):
    """An unbalanced panel in random order, with gaps, singletons, and users who have no events."""
    random = np.random.default_rng(seed)
    user, week = (random.random(rows) ** 2 * users).astype(int), random.integers(0, 30, rows)
    effect = random.normal(size=users)[user]
    x, z, g = random.normal(size=rows) + effect, random.normal(size=rows), random.choice(list("abc"), rows)
    eta = 0.2 * x + 0.5 * effect + week / 60
    frame = pd.DataFrame({"user": user, "week": week, "state": user % 60, "x": x, "z": z, "effect": effect})
    return frame.assign(
        g=pd.Series(g, dtype=object),
        z=frame.z.mask(random.random(rows) < 0.02),
        w=random.integers(1, 4, rows) * 1.0,
        e=random.uniform(0.5, 1, rows),
        y=eta + random.normal(size=rows) * (1 + abs(x) / 2),
        n=random.poisson(np.exp(eta - 1)),
    )
