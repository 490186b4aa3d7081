"""The values of the options, for type checkers, help and shell completion.

Tables decide which families, links, covariances, methods and estimators exist. They are slow to import, so
their names are repeated here, and a test holds the two together.
"""

from typing import Literal

FamilyName = Literal[
    "gaussian",
    "normal",
    "binomial",
    "logistic",
    "poisson",
    "quasibinomial",
    "quasipoisson",
    "gamma",
    "inverse-gaussian",
    "negative-binomial",
    "tweedie",
    "softmax",
    "svm",
]
LinkName = Literal["identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt", "inverse-squared"]
CovarianceName = Literal["model", "robust", "quasi", "cluster", "HC1", "HC0"]
MethodName = Literal[
    "remainder",
    "mV",
    "optA",
    "mMSE",
    "mVc",
    "optL",
    "uniform",
    "leverage",
    "leverage-adjusted",
    "lcc",
    "mass",
    "iboss",
]
EstimatorName = Literal["anchored", "weighted", "unweighted"]

WeightType = Literal["variance", "frequency"]
Missing = Literal["drop", "error"]
LevelOrder = Literal["sorted", "declared"]
StrataBy = Literal["count", "mass"]
PilotName = Literal["auto", "uniform", "balanced"]
