"""The public functions' signatures, held to the options and the tables."""

import doctest
import inspect
import re
import typing

import pytest
from mypy import api as mypy

import streamsub
from streamsub import UsageError
from streamsub.covariance import COVARIANCES
from streamsub.estimators import ESTIMATORS
from streamsub.families import FAMILIES
from streamsub.options import choices, option_fields, parse_options
from streamsub.options.definitions import describe
from streamsub.options.request import ARGUMENTS
from streamsub.sampling.methods import METHODS
from streamsub.sampling.strata import STRATIFIERS
from tests.support import ROOT, make_frame, write_parts

FUNCTIONS = {"fit": "fit", "fit_many": "fit", "average": "average", "sample": "sample"}
FRAME = make_frame(300, "poisson")
FORMULAS = ["y ~ a", "y ~ a + b"]


@pytest.mark.parametrize(
    ("literal", "table"),
    [
        (choices.FamilyName, FAMILIES),
        (choices.LinkName, {link.name for family in FAMILIES.values() for link in family.links}),
        (choices.CovarianceName, COVARIANCES),
        (choices.EstimatorName, ESTIMATORS),
        (choices.MethodName, [name for method in METHODS for name in (method.name, *method.aliases)]),
        (choices.StrataBy, STRATIFIERS),
    ],
)
def test_literals_are_the_tables(literal, table):
    assert set(typing.get_args(literal)) == set(table)


@pytest.mark.parametrize(("name", "command"), FUNCTIONS.items())
def test_signatures_and_docstrings_are_the_options(name, command):
    function, options = getattr(streamsub, name), option_fields()
    parameters = inspect.signature(function).parameters
    spelt = {each.replace("formulas", "formula") for each in parameters}
    assert spelt == {*ARGUMENTS[command], *options, "config", "client"}
    assert all(each.default is None for each in parameters.values())
    assert sorted(re.findall(r"^(\w+)\n    ", function.__doc__, re.M)) == sorted(parameters)
    for key, option in options.items():
        rules, (first, *_) = option.metadata, typing.get_args(parameters[key].annotation) or [None]
        listed = rules["choices"] or rules["names"]
        if rules["kind"] is not object and "parse" not in rules:  # those have checks of their own
            assert typing.get_args(first) == listed
            assert listed or first is {bytes: int}.get(rules["kind"], rules["kind"])
        assert describe(option).replace(" ", "") in re.sub(r"\s", "", function.__doc__)
        for choice in listed:  # no hint refuses one as another library's word
            assert getattr(parse_options({key: choice}), key) == choice


def test_docstring_examples_run(tmp_path, monkeypatch):
    write_parts(FRAME.rename(columns={"y": "n_claims", "a": "age", "g": "region"}), tmp_path / "claims", 1)
    monkeypatch.chdir(tmp_path)
    for name in FUNCTIONS:
        text, names = getattr(streamsub, name).__doc__, {"streamsub": streamsub}
        result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, 0))
        assert (result.failed, result.attempted > 0) == (0, True)


def test_mypy_rejects_misspelt_keywords_and_choices(tmp_path, monkeypatch):
    right = [
        'fit("d", "y ~ x", "poisson", cov="robust", memory_limit="1GB")',
        'fit_many("d", ["y ~ x"], "poisson")',
        'fit_many("d", ["y ~ x"], [1.0], family="poisson")',
        'average("d", "y ~ x", "forward", 2, family="poisson")',
        'sample("d", "y ~ x", "poisson", keep=["id"])',
    ]
    mistakes = ('famly="poisson"', 'family="poison"', 'cov="robustt"', 'size="10"')
    wrong = [f"{name}({mistake})" for name in FUNCTIONS for mistake in mistakes]
    (tmp_path / "calls.py").write_text("\nstreamsub.".join(["import streamsub", *right, *wrong]))
    # Only the modules that hold the signatures are followed, which keeps this quick.
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nfollow_imports = skip\nno_site_packages = True\nignore_missing_imports = True\n"
        f"mypy_path = {ROOT}\n[mypy-streamsub,streamsub.api,streamsub.options.*]\nfollow_imports = silent\n"
    )
    monkeypatch.chdir(tmp_path)
    report = mypy.run(["calls.py"])[0]
    refused = {int(line) - 2 - len(right) for line in re.findall(r"^calls.py:(\d+): error", report, re.M)}
    assert refused == set(range(len(wrong))), report


def test_the_family_may_come_third():
    expected = streamsub.fit(FRAME, FORMULAS[1], family="poisson").params
    for fits in (
        streamsub.fit_many(FRAME, FORMULAS, "poisson"),
        streamsub.fit_many(FRAME, FORMULAS, "Poisson", [1, 3]),
        streamsub.fit_many(FRAME, FORMULAS, "poisson", priors=[1, 3]),
        streamsub.fit_many(FRAME, FORMULAS, [1, 3], "poisson"),
        streamsub.fit_many(FRAME, FORMULAS, "1,3", family="poisson"),
        streamsub.fit_many(FRAME, formula=FORMULAS, family="poisson"),
    ):
        assert fits[1].params.equals(expected)
    searched = streamsub.average(FRAME, FORMULAS[1], candidates="all", max_terms=1, family="poisson").params
    assert streamsub.average(FRAME, FORMULAS[1], "All", 1, family="poisson").params.equals(searched)
    assert streamsub.average(FRAME, FORMULAS[1], "poisson", "all", 1).params.equals(searched)
    assert not streamsub.average(FRAME, FORMULAS[1], "poisson").params.equals(searched)
    assert len(streamsub.sample(FRAME, FORMULAS[1], "poisson")) == len(FRAME)


def test_a_job_file_fills_in_what_is_none(tmp_path):
    (tmp_path / "job.toml").write_text('family = "poisson"\nseed = 7\ncandidates = "all"')
    result = streamsub.average(FRAME, FORMULAS[1], "forward", seed=None, config=tmp_path / "job.toml")
    assert (result.family, result.seed) == ("poisson", 7)
    assert '"forward"' in result.to_json()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_wrong_words_get_advice(name):
    function = getattr(streamsub, name)
    with pytest.raises(UsageError, match=r"no option 'famly'.*'family'"):
        function(FRAME, "y ~ a", famly="poisson")
    with pytest.raises(UsageError, match="no family 'poison'"):
        function(FRAME, "y ~ a", "poison")
    with pytest.raises(UsageError, match=r"cov cannot be .other.\. The choices are model, robust, quasi"):
        function(FRAME, "y ~ a", "poisson", cov="Other")
