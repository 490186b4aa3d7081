"""Ai, Yu, Zhang and Wang, "Optimal Subsampling Algorithms for Big Data Generalized Linear Models", 5.1 and
5.2.1."""

from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

import streamsub
from bench.papers.cases import generator, linear_case
from bench.papers.estimates import estimate
from bench.papers.markdown import beside, table
from bench.papers.study import Arm, Case, Key, Panel, Run, Runs, Study
from bench.papers.trials import ANCHORED, Recipe, anchored, one_step, squared_error, two_step

ROWS = 100_000
PILOT = 200
TRUTH = np.full(7, 0.5)
TABLED = {"mV": two_step("mV", PILOT), "mVc": two_step("mVc", PILOT), "uniform": one_step("uniform", PILOT)}
OTHERS = {
    "leverage": one_step("leverage", PILOT),
    "adjusted leverage": two_step("leverage-adjusted", PILOT),
    ANCHORED: anchored(PILOT),
}
# The paper's Table 1: by case and size, the mean interval length with mV, mVc and uniform.
LENGTHS = {
    (1, 300): (0.2037, 0.2066, 0.2275),
    (1, 500): (0.1684, 0.1713, 0.1924),
    (1, 1000): (0.1254, 0.1281, 0.1471),
    (2, 300): (1.9067, 2.0776, 2.2549),
    (2, 500): (1.5470, 1.7263, 1.9082),
    (2, 1000): (1.1379, 1.2919, 1.4559),
    (3, 300): (0.1770, 0.1816, 0.2000),
    (3, 500): (0.1451, 0.1507, 0.1693),
    (3, 1000): (0.1082, 0.1132, 0.1291),
    (4, 300): (0.2097, 0.2179, 0.2402),
    (4, 500): (0.1721, 0.1803, 0.2033),
    (4, 1000): (0.1276, 0.1347, 0.1552),
}


@cache
def load(case: int) -> Case:
    rng = generator("glm", case)
    x = rng.random((ROWS, len(TRUTH)))
    if case > 1:
        x[:, 1] = x[:, 0] + x[:, 1] * (0.1 if case == 2 else 1.0)
    if case == 4:
        x[:, 5:] = 2 * x[:, 5:] - 1
    return linear_case(x, rng.poisson(np.exp(x @ TRUTH)), "poisson", intercept=False)


def interval(recipe: Recipe, case: Case, size: int, seed: int) -> Run:
    """The 95% sampling interval of the second coefficient, which should hold the full-data estimate."""
    fit = streamsub.fit(case.table, case.formula, **recipe.at(case, size, seed))
    reach = ndtri(0.975) * fit.sampling_se["x2"]
    covered = float(abs(fit.params["x2"] - case.target[1]) <= reach)
    return recipe.judge([fit], error=squared_error([fit], case.target), length=2 * reach, covered=covered)


@cache
def load_visits(path: Path) -> Case:
    frame = pd.read_parquet(path)
    x = pd.get_dummies(
        frame[["hospital", "health", "chronic", "gender", "school", "insurance"]], drop_first=True
    )
    return linear_case(x.to_numpy(float), frame["visits"].to_numpy(), "poisson")


def predicted(recipe: Recipe, case: Case, size: int, seed: int) -> Run:
    fit = streamsub.fit(case.table, case.formula, **recipe.at(case, size, seed))
    *columns, y = (each.to_numpy() for each in case.table.columns)
    means = np.exp(fit.params.iloc[0] + fit.params.to_numpy()[1:] @ columns)
    return recipe.judge([fit], error=squared_error([fit], case.target), mspe=float(np.mean((y - means) ** 2)))


def visits(path: Path) -> Study:
    recipes = {name: recipe for name, recipe in (TABLED | OTHERS).items() if name != ANCHORED}
    arms = [
        Arm(name, partial(predicted, x), dict.fromkeys((200, 500, 1000), 50)) for name, x in recipes.items()
    ]
    rivals = [name for name in recipes if name != "mV"]
    return Study(
        "glm-visits",
        [Panel("Demand for medical care", partial(load_visits, path), arms)],
        [*(("mV", name) for name in rivals), ("mV, MSPE", "uniform, MSPE")],
        curves={"error": "{}", "mspe": "{}, MSPE"},
        drawn=("error",),
    )


def table_1(runs: Runs) -> str:
    rows = []
    for (case, size), lengths in LENGTHS.items():
        row = [str(case), f"{size:,}"]
        for method, length in zip(TABLED, lengths, strict=True):
            cell = runs[Key(f"Case {case}", method, size)]
            row += [beside(estimate(cell, "length"), length, 4), f"{estimate(cell, 'covered').value:.3f}"]
        rows.append(row)
    return table(["Case", "r", *(each for name in TABLED for each in (f"{name} length", "coverage"))], rows)


def studies(data: Path | None) -> list[Study]:
    tabled, others = {300: 100, 500: 100, 1000: 300}, dict.fromkeys((300, 500, 1000), 25)
    arms = [
        Arm(name, partial(interval, recipe), tabled if name in TABLED else others)
        for name, recipe in (TABLED | OTHERS).items()
    ]
    panels = [Panel(f"Case {case}", partial(load, case), arms) for case in range(1, 5)]
    orderings = [
        *((name, "uniform") for name in ("mV", "mVc")),
        ("mV", "mVc"),
        *(("mV", name) for name in ("leverage", "adjusted leverage")),
        (ANCHORED, "mV"),
    ]
    return [
        Study("glm", panels, orderings, own_table=table_1),
        *map(visits, data.glob("nmes1988.parquet") if data else ()),
    ]
