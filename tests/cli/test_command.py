"""The command: output, logs, config files, exit codes and signals."""

import json
import logging
import os
import pty
import re
import resource
import signal
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from typer.testing import CliRunner

import streamsub
from streamsub.cli.app import app
from streamsub.options.definitions import written_options
from tests.support import COMMAND, FORMULA, ROOT, make_frame, run, write_parts

FIT = ["--family", "binomial", "--size", "2000", "--seed", "1"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_parts(make_frame(240_000), tmp_path_factory.mktemp("command") / "data")


@pytest.fixture
def invoke(monkeypatch):
    """The command in this process, which is much quicker than a new one."""
    log = logging.getLogger("streamsub")
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(log, name, [] if name == "handlers" else getattr(log, name))
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)))


def test_fit_prints_saves_and_shows(data, tmp_path, invoke):
    result = invoke("fit", data, FORMULA, *FIT, "--out", tmp_path / "model.json", "--json")
    assert result.stdout == (tmp_path / "model.json").read_text()
    expected = streamsub.fit(data, FORMULA, family="binomial", size=2000, seed=1)
    assert [row["estimate"] for row in json.loads(result.stdout)["coefficients"]] == expected.params.tolist()
    assert (
        invoke("show", tmp_path / "model.json").stdout
        == invoke("fit", data, FORMULA, *FIT).stdout
        == f"{expected}\n"
    )
    assert re.search(r"deviation of a coefficient: [\d.]+ standard.*took 1.\d\d reads", str(expected), re.S)


@pytest.mark.parametrize(
    "priors", [["--priors", "3,1"], ["--priors", "3", "1"], ["--priors", "3", "--priors", "1"]]
)
def test_several_formulas(data, invoke, priors):
    record = json.loads(invoke("fit", data, FORMULA, "y ~ a", *priors, *FIT, "--json").stdout)
    assert [(fit["formula"], fit["prior"]) for fit in record["fits"]] == [(FORMULA, 0.75), ("y ~ a", 0.25)]


def test_average_sample_and_inspect(data, tmp_path, invoke):
    for candidates in (["y ~ a", "y ~ a + b"], ["y ~ a; y ~ a + b"], ["nested", "--max-terms", 2]):
        record = json.loads(
            invoke("average", data, FORMULA, "--candidates", *candidates, *FIT, "--json").stdout
        )
        assert [model["formula"] for model in record["models"]] == ["y ~ a", "y ~ a + b"]
    assert (
        invoke("sample", data, "y ~ a", *FIT, "--keep", "w,g", "--out", tmp_path / "rows.parquet").exit_code
        == 0
    )
    added = ["_weight", "_probability", "_stratum", "_file", "_row"]
    assert pq.read_schema(tmp_path / "rows.parquet").names == ["a", "g", "y", "w", *added]
    assert re.search(r"Rows: +240,000.*\ng +text +category +0\n", invoke("inspect", data).stdout, re.S)


def test_the_demo_finds_the_true_coefficients(invoke):
    gaps = re.findall(r" ([+-]\d\.\d\d)\n", invoke("demo", "--rows", 300_000).stdout)
    assert len(gaps) == 6
    assert np.abs(np.array(gaps, float)).max() < 3


@pytest.mark.parametrize(
    ("code", "arguments", "message"),
    [
        (2, ["fit", "DATA", FORMULA], "family is required"),
        (2, ["fit", "DATA", "y", "~", "a", *FIT], "in quotes"),
        (2, ["fit", "DATA", "y ~ aa", *FIT], "Did you mean 'a'"),
        (2, ["fit", "DATA", FORMULA, *FIT, "--strata", "x"], "--strata"),
        (2, ["fit", "DATA", FORMULA, *FIT, "--memory-limit", "10MB"], r"at least \d+MB"),
        (2, ["fit", "--config", "nothing.toml"], "Cannot read the config file"),
        (2, ["sample", "DATA", FORMULA, *FIT], "--out"),
        (3, ["fit", "nothing", FORMULA, *FIT], "nothing"),
        (3, ["fit", "DATA", "y ~ log(a)", *FIT], "no finite value"),
        (3, ["show", "PART"], "not a streamsub model file"),
        (
            4,
            ["fit", "DATA", "I(a > 0) ~ a", "--where", "w == 1 and e < 0.25", "--family", "binomial"],
            "--ridge",
        ),
        (5, ["fit", "DATA", FORMULA, *FIT, "--out", "nowhere/model.json"], "directory does not exist"),
        (5, ["fit", "DATA", FORMULA, *FIT, "--report", "DATA"], "is a directory"),
        (5, ["sample", "DATA", FORMULA, *FIT, "--out", "PART"], "part of the input"),
        (5, ["sample", "DATA", FORMULA, *FIT, "--out", "NEW"], "inside the input"),
        (5, ["fit", "DATA", FORMULA, *FIT, "--state", "PART"], "Cannot keep state"),
    ],
)
def test_exit_codes(data, invoke, visits, code, arguments, message):
    result = invoke(
        *(
            {"DATA": data, "PART": data / "part-000.parquet", "NEW": data / "new.parquet"}.get(each, each)
            for each in arguments
        )
    )
    assert (result.exit_code, result.stdout) == (code, "")
    assert re.search(message, result.stderr)
    assert "Traceback" not in result.stderr
    assert code != 5 or not visits


def test_a_bug_exits_with_1_and_a_traceback(data, invoke, monkeypatch):
    monkeypatch.setattr("streamsub.pipeline.commands.take_sample", None)
    result = invoke("fit", data, FORMULA, *FIT)
    assert result.exit_code == 1
    assert "Traceback" in result.stderr


def test_logs(data, invoke):
    lines = invoke("fit", data, "y ~ a + I(2 * a)", *FIT, "--verbose").stderr.splitlines()
    assert all(re.match(r"\d{4}-\d\d-\d\dT\S+ (DEBUG|INFO|WARNING) [ -~]+$", line) for line in lines)
    assert re.search("scan: 240,000 rows.*Seconds by stage: plan.*WARNING Dropped", " ".join(lines))
    records = [
        json.loads(line)
        for line in invoke("fit", data, FORMULA, *FIT, "--log-format", "json").stderr.splitlines()
    ]
    assert {"stage": "scan", "rows": 240_000, "level": "info"}.items() <= records[-1].items()
    assert json.loads(invoke("fit", data, "y ~ z", *FIT, "--log-format", "json").stderr)["exit_code"] == 2
    assert invoke("fit", data, FORMULA, *FIT, "--quiet").stderr == ""


def test_names_cannot_steer_the_terminal(tmp_path, invoke):
    frame = make_frame(500).assign(g=lambda f: f["g"].replace("west", "x\x1b[2J\n[bold]"))
    result = invoke("fit", write_parts(frame, tmp_path, 1), "y ~ g + C(g)", "--family", "binomial")
    assert r"g[T.x\x1b[2J\n[bold]]" in result.stdout
    assert "\x1b" not in result.stdout + result.stderr


def test_a_terminal_gets_progress_bars(data):
    ours, theirs = pty.openpty()
    arguments = [*COMMAND, "fit", str(data), FORMULA, *FIT]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        shown = b""
        with open(ours, "rb", 0) as terminal, pytest.raises(OSError):  # noqa: PT011, PT012
            while chunk := terminal.read(4096):
                shown += chunk
            raise OSError
    assert re.search(rb"scan.*rows/s.*left", shown)
    assert b"INFO" not in shown


JOB = """\
data = "../data"
formula = "y ~ a + b"  # größe
family = "binomial"
size = 2000
pilot-size = 900
seed = 1
out = "m.json"
"""


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r\n")],
)
def test_a_config_file_with_flags_on_top(data, invoke, encoding, newline):
    path = data.parent / encoding / "job.toml"
    path.parent.mkdir()
    path.write_text(JOB + "json = true\nprefetch = false\n", encoding, newline=newline)
    record = json.loads(invoke("fit", "--config", path, "--seed", 5).stdout)
    assert (record["seed"], record["options"]["pilot_size"], record["reads"] > 1.5) == (5, 900, True)
    assert streamsub.load(path.with_name("m.json")).params.equals(streamsub.fit(config=path, seed=5).params)
    assert "1.00 reads" in invoke("fit", "--config", path, "--no-json", "--prefetch", "--tolerance", 9).stdout


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB + "tolerence = 1", "unknown key 'tolerence'. Did you mean 'tolerance'"),
        (JOB + "pilot_size = 5", "sets pilot_size twice"),
        (JOB + 'exact = "yes"', "exact must be true or false"),
        (JOB + "[options]\nexact = true", "top level"),
        (JOB + 'state = "C:\\temp\\new"', "single quotes"),
        (JOB + "where = \u201ca > 1\u201d", "line 8.*curly quotes"),
        ('family = "binomial"', "data is missing"),
    ],
)
def test_a_wrong_config_file(tmp_path, invoke, text, message):
    (tmp_path / "job.toml").write_text(text, "utf-8")
    result = invoke("fit", "--config", tmp_path / "job.toml")
    assert result.exit_code == 2
    assert re.search(message, result.stderr)


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_ends_the_job_and_keeps_the_earlier_output(data, tmp_path, number, code):
    (out := tmp_path / "model.json").write_text("earlier")
    arguments = [
        *COMMAND,
        "fit",
        str(data),
        "y ~ C(floor(a * 40)) + C(floor(b * 200))",
        "--family",
        "binomial",
        "--exact",
    ]
    with subprocess.Popen(
        [*arguments, "--ridge", "1e-9", "--out", out, "--log-format", "json"],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        assert "survey" in process.stderr.readline()
        process.send_signal(number)
        assert "Traceback" not in (log := process.stderr.read())
    assert code in [json.loads(line).get("exit_code") for line in log.splitlines()]
    assert (process.returncode, out.read_text(), os.listdir(tmp_path)) == (code, "earlier", ["model.json"])


def test_a_full_disk_keeps_the_earlier_output(data, tmp_path):
    (out := tmp_path / "model.json").write_text("earlier")
    result = run(
        "fit",
        data,
        FORMULA,
        *FIT,
        "--out",
        out,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999)),
    )
    assert (result.returncode, out.read_text(), os.listdir(tmp_path)) == (5, "earlier", ["model.json"])


def test_help_and_completion_import_nothing_heavy(invoke):
    code = "import sys, streamsub.cli.app; print({'numpy', 'pyarrow', 'numba', 'pandas'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    asking = {
        "_STREAMSUB_COMPLETE": "complete_bash",
        "COMP_WORDS": "streamsub fit --cov r",
        "COMP_CWORD": "3",
    }
    assert run(env=asking).stdout.split() == ["robust"]
    text, reference = invoke("fit", "--help").stdout, (ROOT / "docs" / "reference.md").read_text()
    for name in written_options():
        flag = "--" + name.replace("_", "-")
        assert flag in text
        assert flag in reference


def test_a_repeated_flag_is_pointed_out_in_the_logs_format(data, tmp_path, invoke):
    (job := tmp_path / "job.toml").write_text('log-format = "json"\nquiet = true')
    done = invoke("fit", data, FORMULA, *FIT, "--config", job, "--where", "a > 0", "--where=b > 0", "--json")
    assert json.loads(done.stdout)["options"]["where"] == "b > 0"
    assert re.match("--where was given more than once.*'and'", json.loads(done.stderr)["message"])
    done = invoke(
        "sample", data, FORMULA, *FIT, "--keep", "a", "--keep", "b", "--out", tmp_path / "s.parquet"
    )
    assert done.exit_code == 0
    assert "more than once" not in done.stderr


@pytest.mark.parametrize("wrong", [["--threads", "two"], ["--no-such"], ["--formula", "y ~ a"]])
def test_wrong_arguments_are_logged_as_json(data, invoke, wrong):
    done = invoke("fit", data, FORMULA, *FIT, *wrong, "--log-format", "json")
    line = json.loads(done.stderr)
    assert done.exit_code == line["exit_code"] == 2
    assert wrong[0] in line["message"]


@pytest.mark.parametrize("flag", ["--out", "--report"])
def test_the_job_file_is_not_written_over(data, tmp_path, invoke, flag):
    (job := tmp_path / "job.toml").write_text("seed = 1")
    (link := tmp_path / "link").symlink_to(job)
    assert invoke("fit", data, FORMULA, *FIT, "--config", job, flag, link).exit_code == 5
    assert job.read_text() == "seed = 1"


def test_a_model_file_named_like_a_table_gets_a_warning(data, tmp_path, invoke):
    assert (
        "redirect"
        in invoke("fit", data, FORMULA, *FIT, "--format", "csv", "--out", tmp_path / "t.csv").stderr
    )
