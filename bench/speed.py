"""streamsub beside the bare read and its peers: time, peak memory and distance from the full-data fit.

python -m bench.speed --data DIR [--workloads motor air ...] [--repeats 5] [--slow-peers] [--plot FILE]

DIR holds the public tables that bench/real.py names. The full-data fits are those of bench/reads.py.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from bench import contenders
from bench.measure import hardware, measure, median, print_table, verdict
from bench.profile import KERNELS, PARTS, profiled
from bench.reads import prepared
from bench.workloads import DATA, WORKLOADS

# Times the bare read, and megabytes, at most.
TARGETS = {
    "motor": (3, 500),
    "air": (3, 500),
    "taxi": (5, 500),
    "dense": (1.0, 500),
    "claims": (1.75, 500),
    "wide": (1.25, 700),
}
OURS = {"streamsub": {}, "streamsub, exact": {"exact": True}}
Runs = dict[str, list[dict[str, Any]]]


def entries(
    workload: Any, seed: int, peers: bool, slow_peers: bool
) -> dict[str, Callable[[], dict[str, Any]]]:
    name, model = workload.name, (workload.path, workload.formula, workload.family)
    found = {"bare read": partial(measure, contenders.read, workload.path, workload.columns)}
    found |= {
        label: partial(measure, contenders.ours, *model, seed=seed, **options)
        for label, options in OURS.items()
    }
    if peers:
        found["glum"] = partial(measure, contenders.glum, name)
    if peers and not workload.categorical:
        found["renew-glm"] = partial(measure, contenders.renew_glm, name)
    for solver in ("lbfgs", "newton-cholesky") if slow_peers and name in WORKLOADS else ():
        found[f"scikit-learn, {solver}"] = partial(measure, contenders.scikit_learn, name, solver)
    if slow_peers and not workload.categorical:
        found["dask-glm"] = partial(measure, contenders.dask_glm, name)
        found["hdfe-stream"] = partial(measure, contenders.hdfe_stream, name)
    return found


def run_all(name: str, arguments: argparse.Namespace) -> Runs:
    """Contenders take turns, so that a slow spell of the machine falls on all of them."""
    (workload, full), runs = prepared(name, arguments.data), Runs()
    for seed in range(arguments.repeats):
        slow = arguments.slow_peers and seed == 0
        # A peer may have pushed the files out of the page cache.
        contenders.bare_read(workload.path, workload.columns)
        for label, run in entries(workload, seed, seed < arguments.peer_repeats, slow).items():
            runs.setdefault(label, []).append(run())
    for run in (run for each in runs.values() for run in each if "params" in run):
        params, errors = (
            pd.Series(run.get(key), run["names"], float)[full.index] for key in ("params", "bse")
        )
        run["distance"] = float(((params - full["params"]) / full["bse"]).abs().max())
        run["error_gap"] = float((errors / full["bse"] - 1).abs().max())
    return runs


def report(name: str, runs: Runs) -> None:
    floor, default = median(runs["bare read"], "seconds"), runs["streamsub"]
    print_table(
        [name, "Seconds", "Times the read", "Peak MB", "Distance", "Reads", "Runs"],
        [
            [
                label,
                f"{median(each, 'seconds'):.2f}",
                f"{median(each, 'seconds') / floor:.2f}",
                f"{median(each, 'megabytes'):,.0f}",
                f"{median(each, 'distance'):.2g}" if "distance" in each[0] else "",
                f"{median(each, 'reads'):.2f}" if "reads" in each[0] else "",
                len(each),
            ]
            for label, each in runs.items()
        ],
    )
    seconds, (most, memory) = median(default, "seconds"), TARGETS[name]
    checks = [("times the bare read", seconds / floor, {"most": most})]
    for label, key, limit in (
        ("peak MB", "megabytes", memory),
        ("distance", "distance", 0.35),
        ("gap in errors", "error_gap", 0.02),
    ):
        checks.append((f"largest {label}", max(run[key] for run in default), {"most": limit}))
    print_table(
        ["Default fit", "Reached", "Target", ""],
        [
            [text, f"{x:.3g}", "at {} {}".format(*next(iter(rule.items()))), verdict(x, **rule)]
            for text, x, rule in checks
        ],
    )
    stages = [run["timings"] for run in default]
    print("\nSeconds by stage:", ", ".join(f"{stage} {median(stages, stage):.2f}" for stage in stages[0]))


def report_profile(name: str, runs: Runs) -> None:
    """Beside the bare read, what two threads would take if they ran the kernels and nothing else."""
    workload = contenders.workload_named(name)
    spent = [measure(profiled, workload.path, workload.formula, workload.family, seed=n) for n in range(3)]
    seconds = {part: median(spent, part) for part in PARTS}
    print("Seconds of the two cores:", ", ".join(f"{part} {value:.2f}" for part, value in seconds.items()))
    floor = sum(seconds[part] for part in KERNELS) / 2 / median(runs["bare read"], "seconds")
    print(f"The kernels alone: {floor:.2f} times the bare read")


def plot(results: dict[str, Runs], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((11.4, 0.8 + 3 * (rows := -(-len(results) // 3))), layout="constrained")
    labels = list(dict.fromkeys(label for runs in results.values() for label in runs if label != "bare read"))
    handles = {}
    for axes, (name, runs) in zip(figure.subplots(rows, 3, sharey=True).flat, results.items(), strict=False):
        handles["bare read"] = axes.axvline(median(runs["bare read"], "seconds"), color="grey", linestyle=":")
        for number, label in enumerate(labels):
            if label in runs:
                point = median(runs[label], "seconds"), max(median(runs[label], "distance"), 1e-4)
                (handles[label],) = axes.plot(
                    *point, "o" if label in OURS else "s", color=f"C{number}", markersize=8
                )
        axes.set(title=name, xscale="log", yscale="log", xlabel="seconds", xlim=(0.1, 200))
    figure.supylabel("distance from the full-data fit (standard errors, shown from 0.0001 up)")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path())
    parser.add_argument("--workloads", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--peer-repeats", type=int, default=3, help="0 leaves the peers out")
    parser.add_argument(
        "--slow-peers", action="store_true", help="also scikit-learn, dask-glm and hdfe-stream"
    )
    parser.add_argument("--plot", help="write the plot of time against distance here")
    arguments, results = parser.parse_args(), {}
    print(hardware())
    for name in arguments.workloads:
        results[name] = run_all(name, arguments)
        report(name, results[name])
        report_profile(name, results[name])
        (DATA / "speed.json").write_text(json.dumps(results))
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
