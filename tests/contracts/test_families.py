"""A family's name decides nothing: a copy of it under another name gives the same results."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import cutbayes as cb
from cutbayes.families import FAMILIES
from cutbayes.families.wording import Wording
from cutbayes.model.measures import MEASURES
from tests import studies
from tests.contracts.shown import shown

pytestmark = pytest.mark.filterwarnings("ignore::cutbayes.errors.CutBayesWarning")


QUIET = {"random_seed": 1, "progressbar": False}


def alias(family):
    return f"kind{list(FAMILIES).index(family)}"


@pytest.fixture(scope="module", autouse=True)
def _copies_are_registered():
    with pytest.MonkeyPatch.context() as patch:
        for name, family in list(FAMILIES.items()):
            copy = type("Copy", (family,), {"name": alias(name)})
            patch.setitem(FAMILIES, copy.name, copy)
        yield


class Trial:
    """The patients of one family, loaded under the given name."""

    def __init__(self, family, name):
        trial, external, arguments = studies.frames(family)
        self.study = cb.load_study(trial, external, **arguments | {"family": name})
        self.scenario = replace(studies.scenario(family), family=name)
        self.estimate = cb.estimate(self.study)

    @cache  # noqa: B019  (the trials are kept too)
    def fit(self):
        return cb.fit(self.study, draws=100, chains=2, **QUIET)


trial_of = cache(Trial)


def summaries(result):
    tables = [result.summary(measure=measure) for measure in result.measures]
    return [repr(result), result, tables, result.heterogeneity(), result.contrasts()]


def plots(result):
    drawn = [cb.plot_forest(result), cb.plot_balance(result)]
    try:
        return [*drawn, cb.plot_survival(result)]
    except cb.InputError:
        return drawn


def report(result, folder):
    cb.write_report(result, folder / "report.html")
    return folder / "report.html"


def reopened(fit, folder):
    fit.save(folder / "fit.nc")
    again = cb.load_fit(folder / "fit.nc")
    return [summaries(again), again.checks(), again.conventional(), again.observed()]


def simulated(trial):
    options = {"n_sim": 4, "cores": 1, "rule": cb.Rule(), **QUIET}
    planned = cb.Scenario.from_fit(trial.estimate)
    return [
        cb.simulate({"given": trial.scenario, "planned": planned}, **options),
        cb.resample_trials(trial.study, effect=0.05, **options),
    ]


USES = {
    "study": lambda trial, _: [trial.study, trial.estimate.observed()],
    "estimate": lambda trial, _: summaries(trial.estimate),
    "conventional": lambda trial, _: trial.estimate.conventional(),
    "checks": lambda trial, _: trial.estimate.checks(),
    "plots": lambda trial, _: plots(trial.estimate),
    "tipping": lambda trial, _: cb.sensitivity.tipping_point(trial.estimate, subgroups="1"),
    "simulator": lambda trial, _: simulated(trial),
}
COSTLY_USES = {
    "report": lambda trial, folder: report(trial.estimate, folder),
    "fit": lambda trial, _: [summaries(trial.fit()), trial.fit().checks()],
    "next_trial": lambda trial, _: cb.next_trial(trial.fit(), n=200),
    "saved": lambda trial, folder: reopened(trial.fit(), folder),
}


def test_a_family_brings_its_own_words(monkeypatch, tmp_path):
    wording = Wording("response rate", {"ratio": "relative response"}, definition="By RECIST.")
    own = {"name": "response", "effect_name": "response_difference", "wording": wording}
    monkeypatch.setitem(FAMILIES, "response", type("Response", (FAMILIES["binary"],), own))
    cb.write_report(Trial("binary", "response").estimate, tmp_path / "report.html", measure="ratio")
    text = " ".join(shown(tmp_path / "report.html"))
    for words in ("the relative response, ", "Response rate with ", "By RECIST."):
        assert words in text


# Where the name still decides something.
def cases():
    for family in FAMILIES:
        for use in USES | COSTLY_USES:
            marks = [pytest.mark.example] if use in COSTLY_USES else []
            yield pytest.param(family, use, marks=marks)


@pytest.mark.parametrize(("family", "use"), list(cases()))
def test_a_family_under_another_name_gives_the_same_results(family, use, tmp_path):
    look, name = (USES | COSTLY_USES)[use], alias(family)
    expected = shown(look(trial_of(family, family), tmp_path))
    found = shown(look(trial_of(family, name), tmp_path))
    assert [line.replace(name, family) for line in found] == expected


@pytest.mark.parametrize("name", [name for name, each in MEASURES.items() if each.compares])
def test_a_measure_says_which_way_it_moves(name):
    measure, control = MEASURES[name], np.array([0.8, 0.6, 0.4])
    arms = np.array([[control, control], [control, control + 0.1]])
    same, higher = measure.of(arms if measure.needs == "curves" else arms[..., -1])
    assert (higher < same) == measure.falls
    survival = FAMILIES["survival"](1.0)
    assert (name in survival.wording.falling) == (measure.falls and name in survival.measures)
