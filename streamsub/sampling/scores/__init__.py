"""The ways to choose rows."""

from streamsub.sampling.scores import leverage, optimal
from streamsub.sampling.scores.base import Method
from streamsub.sampling.scores.case_control import CaseControl
from streamsub.sampling.scores.likelihood import Likelihood

METHODS = (
    Method("mV", optimal.a_optimal, aliases=("optA", "mMSE")),
    Method("mVc", optimal.l_optimal, aliases=("optL",)),
    Method("uniform", None),
    Method("leverage", leverage.plain),
    Method("leverage-adjusted", leverage.adjusted, not_for=("softmax", "svm")),
    Method("lcc", lambda _: CaseControl(), families=("binomial",)),
    Method("mass", lambda _: Likelihood(), not_for=("svm",)),
    Method("iboss", None, families=("gaussian", "binomial")),
)
