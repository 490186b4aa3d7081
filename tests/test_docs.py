"""The examples in the docs run, in order, in a directory that holds the demo's data."""

import ast
import contextlib
import logging
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import streamsub
from streamsub.cli.app import app
from streamsub.cli.demo import run_demo
from tests.s3_server import s3_server
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PROGRAMS = Path(sys.executable).parent


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(), re.S | re.M)


def example(page, words):
    (found,) = (block for _, block in blocks(ROOT / "docs" / page) if words in block)
    return found


def shell(script, directory):
    """Whatever it leaves running is in its process group, and is ended."""
    environment = os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ['PATH']}"}
    process = subprocess.Popen(["sh", "-ec", script], cwd=directory, env=environment, start_new_session=True)
    try:
        assert process.wait(240) == 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.fixture(scope="module")
def claims(tmp_path_factory):
    directory = tmp_path_factory.mktemp("docs") / "claims"
    run_demo(120_000, str(directory))
    return directory


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, claims, tmp_path, monkeypatch):
    text, names = page.read_text(), {}
    shutil.copytree(claims, tmp_path / "claims")
    monkeypatch.chdir(tmp_path)
    for name, value in (("handlers", []), ("propagate", True), ("level", logging.NOTSET)):
        monkeypatch.setattr(logging.getLogger("streamsub"), name, value)
    for language, block in blocks(page):
        if language == "python":
            exec(compile(block, page.name, "exec"), names)
        elif language == "toml":
            (tmp_path / block.split()[1]).write_text(block)
        elif language == "console":
            for command in re.findall(r"^\$ (.*)", block.replace("\\\n", ""), re.M):
                program, *arguments = shlex.split(command, comments=True)
                result = CliRunner().invoke(app, arguments)
                assert (program, result.exit_code) == ("streamsub", 0), result.stderr
    for target, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        if heading:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert heading in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_a_cluster_of_ones_own(claims, tmp_path):
    shutil.copytree(claims, tmp_path / "claims")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    shell(example("scaling.md", "dask scheduler").replace("8786", str(port)), tmp_path)
    assert (tmp_path / "scored" / "_SUCCESS").exists()


def test_an_object_store(claims, tmp_path):
    with s3_server() as server:
        server.upload(claims, "claims")
        shell(example("scaling.md", "s3://bucket").replace("s3://bucket", server.url()), tmp_path)
        assert streamsub.inspect(server.url("scored"))["rows"] == 120_000


@pytest.mark.parametrize("scheduler", ["0 3 * * * /", "#SBATCH", "BashOperator"])
def test_the_commands_that_schedulers_run(claims, tmp_path, scheduler):
    shutil.copytree(claims, tmp_path / "claims")
    (tmp_path / "job.toml").write_text(
        example("batch-jobs.md", "# job.toml").replace("report =", "# report =")
    )
    script = example("batch-jobs.md", scheduler).removeprefix("0 3 * * * ")
    if scheduler == "BashOperator":
        keywords = (each for each in ast.walk(ast.parse(script)) if isinstance(each, ast.keyword))
        script = next(each.value.value for each in keywords if each.arg == "bash_command")
    shell(
        script.replace("/opt/streamsub/.venv/bin", str(PROGRAMS)).replace("/srv/claims", str(tmp_path)), "/"
    )
    assert streamsub.load(tmp_path / "model.json").nobs == 120_000
