"""Covariances of the full-data fit, a file for each."""

from streamsub.covariance.base import Covariance
from streamsub.covariance.clustered import Clustered
from streamsub.covariance.model_based import ModelBased, Quasi
from streamsub.covariance.robust import HC1, Robust

COVARIANCES: dict[str, type[Covariance]] = {
    **{each.name: each for each in (ModelBased, Robust, Quasi, Clustered, HC1)},
    "HC0": Robust,
}
