"""Each way to fit a workload, set up to be as fast as it fairly can. Loading the data is part of the job.

Peers compute no standard errors here; streamsub always does.
"""

import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bench.measure import Job
from bench.workloads import WORKLOADS, bare_read


def workload_named(name: str) -> Any:
    if name in WORKLOADS:
        return WORKLOADS[name]
    from bench.real import REAL_WORKLOADS  # which imports Polars

    return REAL_WORKLOADS[name]


def read(path: str, columns: Sequence[str], threads: int = 2) -> Job:
    return lambda: bare_read(Path(path), columns, threads) or {}


def ours(data: Any, formula: Any, family: str, command: str = "fit", **options: Any) -> Job:
    import streamsub.api
    import streamsub.kernels.pages

    # Loads what a first call loads, at a size that leaves nothing else warm.
    streamsub.kernels.jit.compile_all()
    streamsub.fit({"y": np.arange(9.0), "x": np.arange(9.0) ** 2}, "y ~ x", family="gaussian")

    def job() -> dict[str, Any]:
        with warnings.catch_warnings(action="ignore"):
            result = getattr(streamsub, command)(
                data, formula, family=family, quiet=True, **({"threads": 2} | options)
            )
        fit = result[0] if isinstance(result, list) else result
        found = {"params": np.ravel(fit.params).tolist(), "bse": np.ravel(fit.bse).tolist()}
        return found | {
            "names": list(fit.params.index),
            "reads": fit.reads,
            "timings": fit.timings,
            "notes": fit.notes,
        }

    return job


def _load(workload: Any) -> tuple[Any, Any, list[Any], np.ndarray, np.ndarray | None]:
    """Of the complete rows: the numbers and the factors' codes as Polars frames, the factors' sorted levels,
    the response, and the exposure."""
    import polars as pl

    numbers = getattr(workload, "numbers", None) or list(map(pl.col, workload.numeric))
    rows = pl.scan_parquet(workload.path / "**/*.parquet", hive_partitioning=True).select(workload.columns)
    rows = rows.drop_nulls() if hasattr(workload, "numbers") else rows
    text = {
        name: pl.Categorical(pl.Categories.random())
        for name in workload.categorical
        if rows.collect_schema()[name] == pl.String
    }
    frame = rows.cast(text).collect(engine="streaming")
    levels = [sorted(frame[name].unique().to_list()) for name in workload.categorical]
    codes = [
        (
            frame[name].cast(pl.Enum(own)).to_physical()
            if name in text
            else frame[name].replace_strict(own, range(len(own)))
        ).to_numpy()
        for name, own in zip(workload.categorical, levels, strict=True)
    ]
    y = frame.select(getattr(workload, "y", pl.col("y"))).to_series().to_numpy()
    return frame.select(numbers), codes, levels, y, workload.exposure and frame[workload.exposure].to_numpy()


def _result(intercept: Any, slopes: Sequence[float], names: Sequence[str] = ()) -> dict[str, Any]:
    return {"params": np.append(intercept, slopes).astype(float).tolist(), "names": ["Intercept", *names]}


def _names(workload: Any, numbers: Sequence[str], levels: Sequence[Sequence[Any]]) -> list[str]:
    labels = [f"C({name})" if f"C({name})" in workload.formula else name for name in workload.categorical]
    return [
        *numbers,
        *(f"{label}[T.{level}]" for label, own in zip(labels, levels, strict=True) for level in own[1:]),
    ]


def glum(name: str) -> Job:
    import polars  # noqa: F401
    import tabmat
    from glum import GeneralizedLinearRegressor

    workload = workload_named(name)

    def job() -> dict[str, Any]:
        numbers, codes, levels, y, exposure = _load(workload)
        x, names = numbers.to_numpy(), _names(workload, numbers.columns, levels)
        del numbers
        if codes:
            coded = [
                tabmat.CategoricalMatrix(each, np.array(own), drop_first=True)
                for each, own in zip(codes, levels, strict=True)
            ]
            x = tabmat.SplitMatrix([tabmat.DenseMatrix(x.astype(float, copy=False)), *coded])
        model = GeneralizedLinearRegressor(family=workload.family, alpha=0, force_all_finite=False)
        with warnings.catch_warnings(action="ignore"):
            model.fit(x, y.astype(x.dtype), offset=None if exposure is None else np.log(exposure))
        return _result(model.intercept_, model.coef_, names)

    return job


def renew_glm(name: str) -> Job:
    """Workloads without categories only: it takes dense matrices, and has neither offsets nor a gamma
    family."""
    import pyarrow.parquet as pq
    from renew_glm import RenewGLM

    workload = WORKLOADS[name]

    def job() -> dict[str, Any]:
        chunks = (
            (
                np.column_stack([np.ones(len(batch)), *batch.select(workload.numeric).columns]),
                batch["y"].to_numpy(False),
            )
            for file in sorted(workload.path.glob("*.parquet"))
            for batch in pq.ParquetFile(file).iter_batches(100_000, columns=workload.columns)
        )
        model = RenewGLM(workload.family)
        model.fit_streaming(lambda: next(chunks, None))
        return _result([], model.coef_, workload.numeric)

    return job


def scikit_learn(name: str, solver: str) -> Job:
    import polars  # noqa: F401
    from scipy import sparse
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    workload = WORKLOADS[name]

    def job() -> dict[str, Any]:
        numbers, coded, levels, y, exposure = _load(workload)
        x, names = numbers.to_numpy(order="c"), _names(workload, numbers.columns, levels)
        del numbers
        if exposure is None:
            model = LogisticRegression(C=np.inf, solver=solver).fit(x, y)
            return _result(model.intercept_, model.coef_[0], names)
        codes = np.column_stack(coded).astype(np.int32)
        starts = x.shape[1] + np.cumsum([0, *(len(own) - 1 for own in levels)], dtype=np.int32)
        columns = np.hstack(
            [np.broadcast_to(np.arange(x.shape[1], dtype=np.int32), x.shape), starts[:-1] + codes - 1]
        )
        rows = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
        x = sparse.csr_array((np.hstack([x, codes > 0]).ravel(), columns.ravel(), rows), (len(y), starts[-1]))
        del columns
        x.eliminate_zeros()
        model = PoissonRegressor(alpha=0, solver=solver).fit(x, y / exposure, sample_weight=exposure)
        return _result(model.intercept_, model.coef_, names)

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
            return _result(
                [], da.compute(lbfgs(values[:, :-1], values[:, -1], normalize=False))[0], workload.numeric
            )

    return job


def hdfe_stream(name: str) -> Job:
    """Logistic workloads only: with categories it absorbs them and reports no coefficients for them."""
    from hdfe_stream import feglm_stream

    workload = WORKLOADS[name]

    def job() -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as scratch:
            fit = feglm_stream(workload.formula, f"{workload.path}/*.parquet", "logit", scratch)
            return _result([], np.asarray(fit.beta), workload.numeric)

    return job
