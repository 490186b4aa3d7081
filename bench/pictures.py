"""The manual's pictures, from the examples on their pages. That of the report needs Chromium.

python -m bench.pictures [DIR]      default: docs/img
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import streamsub
from streamsub.cli.demo import run_demo

DOCS = Path(__file__).parent.parent / "docs"
PAGES = ("tutorial.md", "penalties.md")
DEMO_ROWS = 3_000_000
REPORT_PIXELS = "980,1330"


def run_examples(page: Path) -> None:
    names: dict[str, object] = {}
    for block in re.findall(r"^```python\n(.*?)^```$", page.read_text(), re.S | re.M):
        exec(compile(block, page.name, "exec"), names)


def photograph(page: Path, picture: Path) -> None:
    if (browser := shutil.which("chromium")) is None:
        raise SystemExit("The picture of the report needs chromium on the PATH.")
    switches = ["headless", "hide-scrollbars", "no-first-run", f"window-size={REPORT_PIXELS}"]
    switches += [f"disable-{x}" for x in ("gpu", "quic", "background-networking", "component-update", "sync")]
    switches += [f"user-data-dir={page.parent / 'browser'}", f"screenshot={picture}"]
    switches += ["no-sandbox"] * (os.geteuid() == 0)  # without which it refuses root
    subprocess.run([browser, *(f"--{x}" for x in switches), page.as_uri()], capture_output=True, check=True)


def main(target: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        run_demo(DEMO_ROWS, "claims")
        for page in PAGES:
            run_examples(DOCS / page)
        for picture in Path().glob("*.png"):
            shutil.copy(picture, target)
        (report := Path(scratch, "report.html")).write_text(
            streamsub.load("frequency.json").to_html(exponentiate=True), "utf-8"
        )
        photograph(report, target / "report.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() if sys.argv[1:] else DOCS / "img")
