"""The package as it is installed: from a wheel or a git URL, outside the checkout, with a cold cache."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT

FIXTURE = ROOT / "data_fixtures" / "format-1"


def install(requirement, target):
    """Its dependencies are those of the test environment."""
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--target", target]
    subprocess.run([sys.executable, "-m", "pip", "install", *options, requirement], check=True)
    return target


def start_fit(target, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA_", "XDG_"))}
    return subprocess.Popen(
        [sys.executable, target / "bin" / "streamsub", "fit", "--config", FIXTURE / "job.toml", "--json"],
        cwd=target.parent,
        env=inherited | {"PYTHONPATH": str(target)} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def assert_fitted(process):
    """Returns its log."""
    output, log = process.communicate()
    assert process.returncode == 0, log
    found = [row["estimate"] for row in json.loads(output)["coefficients"]]
    assert found == pytest.approx(
        json.loads((FIXTURE / "expected.json").read_text())["fit"]["params"], abs=1e-6
    )
    return log


def test_two_first_runs_at_once_from_a_wheel(tmp_path):
    options = ["--quiet", "--no-deps", "--no-build-isolation", "--no-index", "--wheel-dir", tmp_path]
    subprocess.run([sys.executable, "-m", "pip", "wheel", *options, ROOT], check=True)
    target = install(next(tmp_path.glob("*.whl")), tmp_path / "site")
    assert (target / "streamsub" / "py.typed").exists()
    logs = [assert_fitted(process) for process in [start_fit(target), start_fit(target)]]
    assert any("Compiling" in log.splitlines()[0] for log in logs)
    cached = {path: path.stat().st_mtime_ns for path in target.rglob("*.nbc")}
    assert "Compiling" not in assert_fitted(start_fit(target))
    assert cached
    assert cached == {path: path.stat().st_mtime_ns for path in target.rglob("*.nbc")}


def test_an_install_from_git_with_nowhere_to_write_a_cache(tmp_path):
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    target = install(f"git+{ROOT.as_uri()}", tmp_path / "site")
    # Permissions do not bind root, but a file in a directory's place does.
    blocker = target / "streamsub" / "kernels" / "__pycache__"
    if blocker.exists():
        blocker.rename(tmp_path / "moved")
    blocker.touch()
    assert "NUMBA_CACHE_DIR" in assert_fitted(start_fit(target, HOME=str(blocker)))
    assert not list(tmp_path.rglob("*.nbc"))
