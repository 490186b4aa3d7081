"""The compiled cache, tried on a package of tiny kernels."""

import errno
import importlib
import io
import json
import logging
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core import config

from streamsub.cli import logs
from streamsub.kernels import ahead, cache, jit, notice
from streamsub.kernels.products import LANES
from tests.support import ROOT

SOURCE = """
from numba import float64, int64
from streamsub.kernels.jit import given, kernel
from streamsub.kernels.vectors import load, total
from tiny.sizes import STEP

@kernel(given(float64), int64)
def item(values, position):
    return values[position] + STEP

@kernel(given(float64), int64)
def four(values, position):
    return total(load(values, position))
"""
VALUES = np.arange(12.0)


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "tiny").mkdir()
    for name, text in {"__init__": "", "sizes": "STEP = 1\n", "sums": SOURCE}.items():
        (folder / f"{name}.py").write_text(text)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        patch.setattr(sys, "dont_write_bytecode", True)
        for name in ("NUMBA_CACHE_DIR", "NUMBA_BOUNDSCHECK"):
            patch.delenv(name, raising=False)
        config.reload_config()
        yield folder
    config.reload_config()


@pytest.fixture
def log(monkeypatch):
    """The logger as a new process has it."""
    monkeypatch.setattr(notice.log, "handlers", [])
    monkeypatch.setattr(notice.log, "propagate", False)
    level = notice.log.level
    notice.log.setLevel(logging.NOTSET)
    yield notice.log
    notice.log.setLevel(level)


def imported():
    """As in a new process."""
    for name in ("tiny", "tiny.sizes", "tiny.sums"):
        sys.modules.pop(name, None)
    cache._version.cache_clear()
    notice.announce_compiling.cache_clear()
    return importlib.import_module("tiny.sums")


def start():
    module = imported()
    for kernel in (module.item, module.four):
        jit.compiled(kernel)
    return module


def compiles():
    """Whether a new start compiles the kernel, which must then be right."""
    item = start().item
    assert item(VALUES, 2) == 3
    return bool(item.stats.cache_misses)


def entries(package, kernel="*"):
    return sorted((package / "__pycache__").glob(f"sums.{kernel}.*"))


def test_an_edit_to_any_file_compiles_again_and_removes_what_is_stale(package):
    assert [compiles(), compiles()] == [True, False]
    names = (
        "sums.item-9.py311.nbi",
        "sums.item-9.py311.1.nbc",
        "killed.nbc-partial",
        "busy.nbc-partial",
        "sums.pyc",
    )
    others = [package / "__pycache__" / name for name in names]
    for path in others:
        path.touch()
    os.utime(others[2], (0, 0))
    (package / "sizes.py").write_text("STEP = 5\n")
    assert start().item(VALUES, 2) == 7
    assert len(entries(package)) == 2
    assert [path.exists() for path in others] == [False, False, False, True, True]


def test_a_second_process_fills_the_cache_and_is_not_started_again(package):
    sums = imported()
    with ahead.compiling_ahead([sums.item]):
        assert sums.item(VALUES, 2) == 3
    assert sums.item.stats.cache_hits
    assert not sums.item.stats.cache_misses
    with ahead.compiling_ahead([imported().item]):
        assert not jit.AWAITED


@pytest.mark.parametrize("program", ["python-that-fails", "python-that-is-absent", "some-server"])
def test_without_the_second_process_a_kernel_is_compiled_as_usual(package, monkeypatch, program):
    (package / "python-that-fails").write_text("#!/bin/sh\nexit 1\n")
    (package / "python-that-fails").chmod(0o755)
    (package / "some-server").symlink_to(sys.executable)
    monkeypatch.setattr(sys, "executable", str(package / program))
    sums = imported()
    with ahead.compiling_ahead([sums.item]):
        assert bool(jit.AWAITED) == (program == "python-that-fails")
        assert sums.item(VALUES, 2) == 3
    assert sums.item.stats.cache_misses


def test_the_second_process_ends_with_the_job(package):
    with ahead.compiling_ahead([item := imported().item]):
        process = jit.AWAITED[item]
    assert process.returncode < 0
    assert not jit.AWAITED


def test_a_damaged_entry_is_never_opened_and_is_repaired(package):
    start()
    [path], [other] = entries(package, "item"), entries(package, "four")
    good = path.read_bytes()
    flipped = [bytearray(good) for _ in range(3)]
    for content, place in zip(flipped, (0, len(good) // 4, -1), strict=True):
        content[place] ^= 4
    for damaged in (b"", good[:9], good[:-1], good + b"0", good[::-1], other.read_bytes(), *flipped):
        path.write_bytes(damaged)
        assert [compiles(), compiles()] == [True, False]
    path.unlink()
    assert [compiles(), compiles()] == [True, False]


def test_a_full_disk_costs_only_the_cache(package, monkeypatch):
    def fill(path, content):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert compiles()
    assert not list((package / "__pycache__").iterdir())


def test_with_nowhere_to_write_it_says_what_to_set(package, log, monkeypatch, capsys):
    (blocker := package / "__pycache__").touch()
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocker))
    logs.configure()
    assert compiles()
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_bounds_checks_take_effect_beside_a_cache_without_them(package):
    start()
    os.environ["NUMBA_BOUNDSCHECK"] = "1"
    try:
        for cached in (False, True):
            sums = start()
            assert bool(sums.item.stats.cache_hits) == cached
            last = len(VALUES) - LANES
            assert sums.four(VALUES, last) == VALUES[last:].sum()
            for kernel, position in ((sums.item, len(VALUES)), (sums.four, last + 1), (sums.four, -1)):
                with pytest.raises(IndexError):
                    kernel(VALUES, position)
    finally:
        del os.environ["NUMBA_BOUNDSCHECK"]
    assert not compiles()


@pytest.mark.parametrize(("style", "quiet"), [("text", False), ("json", False), ("text", True)])
def test_the_command_says_once_that_it_compiles(package, log, monkeypatch, style, quiet):
    monkeypatch.setattr(sys, "stderr", terminal := io.StringIO())
    terminal.isatty = lambda: True
    logs.configure(style, quiet=quiet)
    assert [compiles(), compiles()] == [True, False]
    lines = terminal.getvalue().splitlines()
    messages = [json.loads(line)["message"] if style == "json" else line for line in lines]
    assert [message.split()[0] for message in messages] == ([] if quiet else ["Compiling"])


@pytest.mark.parametrize("notebook", [False, True])
def test_python_says_so_in_a_notebook_and_not_in_a_pipe(package, log, monkeypatch, capsys, notebook):
    log.handlers.clear()  # pytest has added its own
    if notebook:
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    start()
    assert capsys.readouterr().err.count("Compiling") == notebook


def test_python_says_so_at_a_terminal_and_the_next_process_is_cached(package):
    screen, terminal = pty.openpty()
    program = [sys.executable, "-c", "import numpy, tiny.sums; tiny.sums.item(numpy.ones(1), 0)"]
    subprocess.run(
        program, cwd=package.parent, env=os.environ | {"PYTHONPATH": str(ROOT)}, stderr=terminal, check=True
    )
    os.close(terminal)
    with open(screen, "rb", buffering=0) as shown:
        assert shown.read(1000).startswith(b"Compiling")
    assert not compiles()
