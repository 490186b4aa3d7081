"""Yao and Wang, "Optimal Subsampling for Softmax Regression", section 3."""

from functools import cache, partial
from pathlib import Path

import numpy as np

from bench.papers.cases import equicorrelated, generator, linear_case
from bench.papers.study import Arm, Case, Panel, Study
from bench.papers.trials import ANCHORED, anchored, fit_once, one_step, two_step

ROWS = 10_000
PILOT = 200
RECIPES = {
    "optA": two_step("optA", PILOT, pilot="balanced"),
    "optL": two_step("optL", PILOT, pilot="balanced"),
    "uniform": one_step("uniform", PILOT),
    ANCHORED: anchored(PILOT),
}


@cache
def load(case: int) -> Case:
    rng = generator("softmax", case)
    x = equicorrelated(rng, ROWS, 3)
    if case == 2:
        x += 1.5
    elif case == 3:
        x += rng.choice([-1, 1], (ROWS, 1))
    elif case == 4:
        x /= np.sqrt(rng.chisquare(3, (ROWS, 1)) / 3)
    # The largest of the log odds plus Gumbel noise is a draw from the softmax distribution.
    y = np.argmax(np.outer(x.sum(axis=1), [0, 1, 2]) + rng.gumbel(size=(ROWS, 3)), axis=1)
    return linear_case(x, y, "softmax", intercept=False)


def studies(data: Path | None) -> list[Study]:
    arms = [
        Arm(name, partial(fit_once, recipe), dict.fromkeys((200, 500, 1000), 20 if name == ANCHORED else 100))
        for name, recipe in RECIPES.items()
    ]
    panels = [Panel(f"Case {case}", partial(load, case), arms) for case in range(1, 5)]
    return [Study("softmax", panels, [("optA", "optL"), ("optL", "uniform"), (ANCHORED, "optA")])]
