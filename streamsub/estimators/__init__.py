"""Estimators: from a sample and exact moments to coefficients and their uncertainty."""

from streamsub.estimators.anchored import Anchored
from streamsub.estimators.base import Estimator
from streamsub.estimators.unweighted import Unweighted
from streamsub.estimators.weighted import Weighted

ESTIMATORS: dict[str, type[Estimator]] = {each.name: each for each in (Anchored, Weighted, Unweighted)}
