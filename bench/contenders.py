"""Each way to fit a workload, set up to be as fast as it fairly can. Loading the data is part of the job.

Peers compute no standard errors here; streamsub always does.
"""

import tempfile
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from bench.measure import Job
from bench.workloads import CLAIMS_LEVELS, WORKLOADS, Workload, bare_read


def read(name: str) -> Job:
    return lambda: bare_read(WORKLOADS[name]) or {}


def ours(data: Any, formula: Any, family: str, command: str = "fit", **options: Any) -> Job:
    import streamsub.api
    import streamsub.kernels.pages

    # Loads what a first call loads, at a size that leaves nothing else warm.
    streamsub.fit({"y": np.arange(9.0), "x": np.arange(9.0) ** 2}, "y ~ x", family="gaussian")

    def job() -> dict[str, Any]:
        result = getattr(streamsub, command)(
            data, formula, family=family, quiet=True, **({"threads": 2} | options)
        )
        fit = result[0] if isinstance(result, list) else result
        found = {"params": np.ravel(fit.params).tolist(), "bse": np.ravel(fit.bse).tolist()}
        return found | {"reads": fit.reads, "timings": fit.timings, "notes": fit.notes}

    return job


def _load(workload: Workload) -> tuple[Any, np.ndarray, np.ndarray | None]:
    """The covariates as a Polars frame, the response, and the exposure."""
    import polars as pl

    kinds = {name: pl.Enum(_levels(name)) for name in workload.categorical}
    frame = pl.scan_parquet(workload.path).select(workload.columns).cast(kinds).collect(engine="streaming")
    exposure = workload.exposure and frame[workload.exposure].to_numpy()
    return frame.select(*workload.numeric, *workload.categorical), frame["y"].to_numpy(), exposure


def _levels(name: str) -> list[str]:
    return [f"{name}_{code:02d}" for code in range(CLAIMS_LEVELS[name])]


def _result(intercept: Any, slopes: Sequence[float]) -> dict[str, Any]:
    return {"params": np.append(intercept, slopes).astype(float).tolist()}


def glum(name: str) -> Job:
    import polars  # noqa: F401
    import tabmat
    from glum import GeneralizedLinearRegressor

    workload = WORKLOADS[name]

    def job() -> dict[str, Any]:
        frame, y, exposure = _load(workload)
        x = frame.select(workload.numeric).to_numpy()
        if workload.categorical:
            coded = [
                tabmat.CategoricalMatrix(
                    frame[each].to_physical().to_numpy(), np.array(_levels(each)), drop_first=True
                )
                for each in workload.categorical
            ]
            x = tabmat.SplitMatrix([tabmat.DenseMatrix(x), *coded])
        del frame
        model = GeneralizedLinearRegressor(family=workload.family, alpha=0, force_all_finite=False)
        model.fit(x, y.astype(x.dtype), offset=None if exposure is None else np.log(exposure))
        return _result(model.intercept_, model.coef_)

    return job


def scikit_learn(name: str, solver: str) -> Job:
    import polars  # noqa: F401
    from scipy import sparse
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    workload = WORKLOADS[name]

    def job() -> dict[str, Any]:
        frame, y, exposure = _load(workload)
        x = frame.select(workload.numeric).to_numpy(order="c")
        if exposure is None:
            del frame
            model = LogisticRegression(C=np.inf, solver=solver).fit(x, y)
            return _result(model.intercept_, model.coef_[0])
        codes = (
            frame.select(frame[each].to_physical() for each in workload.categorical)
            .to_numpy()
            .astype(np.int32)
        )
        starts = x.shape[1] + np.cumsum([0, *(count - 1 for count in CLAIMS_LEVELS.values())], dtype=np.int32)
        columns = np.hstack(
            [np.broadcast_to(np.arange(x.shape[1], dtype=np.int32), x.shape), starts[:-1] + codes - 1]
        )
        rows = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
        x = sparse.csr_array((np.hstack([x, codes > 0]).ravel(), columns.ravel(), rows), (len(y), starts[-1]))
        del frame, columns
        x.eliminate_zeros()
        model = PoissonRegressor(alpha=0, solver=solver).fit(x, y / exposure, sample_weight=exposure)
        return _result(model.intercept_, model.coef_)

    return job


def dask_glm(name: str) -> Job:
    """Logistic workloads only: it has no offset."""
    import dask.array as da
    import dask.dataframe as dd
    from dask_glm.algorithms import lbfgs

    workload = WORKLOADS[name]

    def job() -> dict[str, Any]:
        table = dd.read_parquet(workload.path, split_row_groups=True).assign(one=1.0)
        values = table[["one", *workload.numeric, "y"]].astype(float).to_dask_array(lengths=True).persist()
        with warnings.catch_warnings(action="ignore"):
            return _result([], da.compute(lbfgs(values[:, :-1], values[:, -1], normalize=False))[0])

    return job


def hdfe_stream(name: str) -> Job:
    """Logistic workloads only: with categories it absorbs them and reports no coefficients for them."""
    from hdfe_stream import feglm_stream

    workload = WORKLOADS[name]

    def job() -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as scratch:
            fit = feglm_stream(workload.formula, f"{workload.path}/*.parquet", "logit", scratch)
            return _result([], np.asarray(fit.beta))

    return job
