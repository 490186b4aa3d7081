"""Every measurement in the manual but the papers', one benchmark after another.

python -m bench --data DIR [PART ...]

DIR holds the public tables that bench/real.py names. Other parts use the workloads that `speed` writes.
"""

import argparse
import subprocess
import sys
import time

from bench.measure import hardware

# A module of this package, with its arguments.
PARTS = {
    "speed": "speed --data DIR --peer-repeats 1 --plot docs/img/speed.png",
    "limits": "limits",
    "levels": "levels levels",
    "growth": "limits growth",
    "decoders": "decoders --data DIR --repeats 3",
    "panel": "panel --repeats 1",
    "paths": "penalties --data DIR",
    "sources": "sources --data DIR",
    "predict": "predict",
    "cluster": "cluster time",
    "driver": "cluster driver",
    "state": "cluster driver --chunks 8000 --state",
    "bytes": "cluster bytes",
    "jobs": "jobs",
    "reads": "reads --data DIR",
    "sweep": "sweep",
    "tables": "accuracy real --data DIR",
    "nightly": "levels nightly",
    "pictures": "pictures",
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__.splitlines()[0])
    parser.add_argument("--data", required=True, metavar="DIR", help="has the public tables")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"default: all of {', '.join(PARTS)}")
    given, failed = parser.parse_args(), []
    if unknown := set(given.parts) - PARTS.keys():
        parser.error(f"There is no part {min(unknown)!r}.")
    print(hardware())
    for name in given.parts or PARTS:
        module, *words = (given.data if word == "DIR" else word for word in PARTS[name].split())
        print(f"\n## {name}", flush=True)
        start = time.monotonic()
        if subprocess.run([sys.executable, "-m", f"bench.{module}", *words]).returncode:
            failed.append(name)
        print(f"\nThat took {time.monotonic() - start:.0f} s.", flush=True)
    if failed:
        raise SystemExit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
