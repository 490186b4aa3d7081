import logging

import pytest
from typer.testing import CliRunner

from streamsub.cli.app import app
from tests.support import make_frame, write_parts


@pytest.fixture(scope="package")
def data(tmp_path_factory):
    return write_parts(make_frame(400, "poisson"), tmp_path_factory.mktemp("cli") / "data", 1)


@pytest.fixture
def invoke(monkeypatch):
    """The command in this process, with the logger put back afterwards."""
    log = logging.getLogger("streamsub")
    for name, value in (("handlers", []), ("propagate", log.propagate), ("level", log.level)):
        monkeypatch.setattr(log, name, value)
    return lambda *arguments: CliRunner().invoke(app, [str(each) for each in arguments])
