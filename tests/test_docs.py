"""The examples in the docs run, in order, in a directory that holds the demo's data."""

import logging
import re
import shlex
import shutil

import pytest
from typer.testing import CliRunner

from streamsub.cli.app import app
from streamsub.cli.demo import run_demo
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
    for language, block in re.findall(r"^```(\w*)\n(.*?)^```$", text, re.S | re.M):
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
