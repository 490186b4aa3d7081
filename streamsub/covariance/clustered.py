"""The cluster-robust sandwich (Liang and Zeger), one-way or two-way (Cameron, Gelbach and Miller).

Its meat needs each cluster's gradient at the fit, and so a read of its own. Until then HC0 stands in for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray

from streamsub.covariance.base import Covariance
from streamsub.covariance.cluster_sums import ClusterMeat
from streamsub.covariance.robust import Robust
from streamsub.design.syntax import split_outside_brackets
from streamsub.errors import DataError, UsageError
from streamsub.families.base import Family
from streamsub.options import Options

# Cameron and Miller, "A Practitioner's Guide to Cluster-Robust Inference", put "few" at 20 to 50.
_FEW = 50


@dataclass(frozen=True)
class Clustered(Robust):
    name = "cluster"

    @classmethod
    def of(cls, family: Family, options: Options) -> Covariance:
        if options.cluster is None:
            raise UsageError('Name the column of the clusters with --cluster, or in Python cluster="user".')
        names = tuple(dict.fromkeys(each.strip() for each in split_outside_brackets(options.cluster, ",")))
        if len(names) > 2 or not all(names):
            raise UsageError(f"cluster takes one column or two, as in 'firm,year', not {options.cluster!r}.")
        return cls(family, options.frequency_weights, names)


def corrected_meat(meats: Sequence[ClusterMeat], count: float, parameters: float, fewest: bool) -> ndarray:
    """Each is multiplied by G / (G - 1) and (n - 1) / (n - k), and an intersection's is taken off.

    statsmodels has each one's own G. pyfixest has the `fewest`.
    """
    counts = np.array([each.clusters for each in meats])
    counts = np.full(len(meats), counts.min()) if fewest else counts
    factors = counts / (counts - 1) * [1, 1, -1][: len(meats)]
    total = np.tensordot(factors, [each.matrix for each in meats], 1)
    return total * ((count - 1) / (count - parameters) if count > parameters else np.nan)


def check_clusters(counts: dict[str, int]) -> list[str]:
    """Returns warnings."""
    for name in (name for name, count in counts.items() if count < 2):
        raise DataError(f"{name} has one value in the rows used, and clustered errors need two or more.")
    return [
        f"{name} has only {count} clusters. With under {_FEW}, clustered errors tend to be too small, and so "
        "do p-values."
        for name, count in counts.items()
        if count < _FEW
    ]
