import os
import re
import subprocess

import pytest

from tests.support import COMMAND


def test_help_groups_the_options(invoke):
    _, *parts = re.split(r"^(\w+):$", invoke("fit", "--help").stdout, flags=re.M)
    groups = {
        title: re.findall(r"^  (--[\w-]+)", text, re.M)
        for title, text in zip(parts[::2], parts[1::2], strict=True)
    }
    assert list(groups) == ["Arguments", "Options", "Model", "Sample", "Data", "Running", "Output"]
    for title, flag in (("Model", "cov"), ("Sample", "seed"), ("Running", "threads"), ("Output", "out")):
        assert f"--{flag}" in groups[title]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
@pytest.mark.parametrize("words", [["--help"], ["fit", "--help"]])
def test_help_on_a_full_disk_is_an_output_error(words):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*COMMAND, *words], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (5, 1)
    assert "No space left" in done.stderr
