"""`streamsub demo`: generated insurance claims, fitted and compared with the truth."""

import contextlib
import importlib
import shlex
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsub
from streamsub import cleanup, paths
from streamsub.cli.logs import log
from streamsub.errors import OutputError
from streamsub.output import local_path, staged, writing
from streamsub.report.tables import Page, Table, number
from streamsub.results.summary import Summary

FORMULA = "n_claims ~ age + power + region + offset(log(exposure))"
_REGIONS = {"east": 0.0, "north": 0.2, "south": -0.15, "west": 0.1}
_TRUTH = {"Intercept": -1.2, "age": -0.012, "power": 0.06} | {
    f"region[T.{name}]": effect for name, effect in _REGIONS.items() if effect
}
_YEARS = range(2020, 2026)
_ROW_GROUP = 125_000


def run_demo(rows: int, keep: str | None) -> str:
    with contextlib.ExitStack() as stack:
        if keep is None:
            scratch = Path(tempfile.mkdtemp(prefix="streamsub-demo-"))
            stack.enter_context(cleanup.finally_(lambda: shutil.rmtree(scratch, ignore_errors=True)))
            directory = scratch / "claims"
        elif (directory := local_path(paths.local_only("--keep", keep))).exists():
            raise OutputError(f"{keep} already exists. Name a new directory.")
        log.info(f"Writing {rows:,} generated insurance policies as Parquet.")
        with writing(directory), staged(directory) as partial:
            _write_claims(partial, rows)
            partial.rename(directory)
        log.info("Loading the kernels. They are compiled on the first run only.")
        importlib.import_module("streamsub.kernels.pages")
        fit_model = streamsub.fit
        start = time.perf_counter()
        fit = fit_model(directory, FORMULA, family="poisson", seed=1)
        seconds = time.perf_counter() - start
    gaps = [
        [term, number(true), number(fit.params[term]), f"{(fit.params[term] - true) / fit.bse[term]:+.2f}"]
        for term, true in _TRUTH.items()
    ]
    facts = [
        ("Command", f"streamsub fit {shlex.quote(keep or 'claims/')} --family poisson \\"),
        ("", f'"{FORMULA}"'),
        ("Time", f"{seconds:.2f} s"),
    ]
    table = Table(["", "true", "estimate", "gap in std errors"], gaps)
    return f"{fit.summary()}\n\n{Summary.of(Page('Beside the true coefficients', facts, [table], []))}"


def _write_claims(directory: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    for position, year in enumerate(_YEARS):
        count = rows // len(_YEARS) + (position < rows % len(_YEARS))
        age, power = random.integers(18, 85, count), random.integers(4, 16, count)
        region = random.choice(len(_REGIONS), count, p=[0.4, 0.3, 0.2, 0.1])
        exposure = random.integers(1, 366, count) / 365
        rate = _TRUTH["Intercept"] + _TRUTH["age"] * age + _TRUTH["power"] * power
        claims = random.poisson(exposure * np.exp(rate + np.array(list(_REGIONS.values()))[region]))
        table = pa.table(
            {
                "policy": np.arange(count) * len(_YEARS) + position,
                "n_claims": claims,
                "age": age,
                "power": power,
                "region": pa.array(list(_REGIONS)).take(region),
                "exposure": exposure,
            }
        )
        (directory / f"year={year}").mkdir(parents=True)
        pq.write_table(table, directory / f"year={year}" / "part-0.parquet", row_group_size=_ROW_GROUP)
