"""On small, sparse studies, every figure is finite or says why not, and reports agree with it."""

import re

import numpy as np
import pandas as pd
import pytest
from bs4 import BeautifulSoup
from matplotlib.figure import Figure
from matplotlib.text import Text

import cutbayes as cb
from cutbayes.errors import muted

TIMES = {"family": "survival", "time": "time", "event": 1}
OUTCOMES = {
    "continuous": {"family": "continuous"},
    "binary": {"family": "binary"},
    "count": {"family": "count", "exposure": "time"},
    "survival": TIMES,
    "restricted mean": TIMES | {"estimand": "rmst"},
    "competing": TIMES | {"competing": 2},
    "visits": {"family": "continuous", "earlier": ["first", "second"]},
    "clustered ordinal": {"family": "ordinal", "cluster": "practice"},
    "clustered competing": TIMES | {"competing": 2, "cluster": "practice"},
}
TABLES = (
    "observed",
    "baseline",
    "counts",
    "distortions",
    "departures",
    "borrowed",
    "balance",
    "subgroup_balance",
)
BARE = re.compile(r"\b(nan|inf)\b|\bis (lacks|no events|an arm|a mean|too few|all had)\b", re.I)


def patients(kind, rng, sizes):
    """`sizes` is (level, arm). A cell may have no events, only events, or short follow-up."""
    cell = np.repeat(np.arange(sizes.size), sizes.ravel())
    level, arm = np.divmod(cell, sizes.shape[1])
    n, risk = len(cell), rng.choice([0, 0.1, 0.4, 0.6, 1], sizes.size)[cell]
    longest = rng.choice([0.2, 3, 3, 3], len(sizes))[level]
    outcome = (rng.random(n) < risk).astype(float)
    if kind.endswith(("continuous", "visits")):
        outcome = outcome * rng.normal(2, 1, n).round() + rng.choice([-1, 0, 5])
    elif kind == "count":
        outcome = rng.poisson(3 * risk).astype(float)
    elif kind.endswith("competing"):
        outcome *= rng.choice([1, 1, 2], n)
    elif kind.endswith("ordinal"):
        outcome = rng.binomial(4, risk)
    columns = {"arm": arm, "level": level, "outcome": outcome, "x": rng.normal(size=n)}
    columns |= {"sex": rng.choice(["F", "M"], n), "site": rng.integers(1 + n // 5, size=n)}
    table = pd.DataFrame(columns | {"time": np.ceil(10 * rng.uniform(0, longest)) / 10})
    if kind.startswith("clustered"):
        table["practice"] = rng.integers(8, size=n) + rng.choice([0, 8]) * arm
    if kind.endswith("visits"):
        for visit in ("first", "second"):  # which a whole level may miss
            is_seen = rng.random(n) < np.append(0.9, rng.choice([0, 0.9], len(sizes) - 1))[level]
            table[visit] = np.where(is_seen, outcome + rng.normal(size=n), np.nan)
        table["outcome"] = table["outcome"].mask(rng.random(n) < 0.3)
    return table


def study_of(kind, seed):
    """The first that loads."""
    rng = np.random.default_rng([seed, list(OUTCOMES).index(kind)])
    while True:
        sizes = rng.choice([0, 1, 2, 8, 8, 30, 30], (rng.integers(2, 5), rng.choice([2, 2, 2, 3])))
        sizes[0] = 25
        trial, options = patients(kind, rng, sizes), dict(OUTCOMES[kind])
        external = patients(
            kind, rng, np.append(30, rng.choice([0, 1, 40], len(sizes) - 1))[:, None]
        )
        options |= {"factors": ["level", "sex"]} if rng.random() < 0.3 else {"subgroup": "level"}
        for name, value in (("strata", ["site"]), ("covariates", ["x"]), ("missing", "keep")):
            if rng.random() < 0.3:
                options[name] = value
        if "missing" in options:
            trial["outcome"] = trial["outcome"].mask(rng.random(len(trial)) < 0.2)
        try:
            sources = external if rng.random() < 0.5 else None
            return cb.load_study(trial, sources, outcome="outcome", arm="arm", control=0, **options)
        except cb.InputError:
            continue


def has_a_row(result, measure):
    """A ratio of means is refused if no row has one."""
    try:
        result.conventional(measure)
    except cb.InputError as refusal:
        assert "positive" in str(refusal)
        return False
    return True


def tables_of(result):
    for measure in result.measures:
        for analysis in {result.analyses[0], "trial_only"}:
            options = {"analysis": analysis, "measure": measure}
            yield f"summary {options}", result.summary(simultaneous=True, **options)
            yield f"contrasts {options}", result.contrasts(**options)
            yield f"heterogeneity {options}", result.heterogeneity(**options)
        yield f"compare {measure}", cb.compare({"only": result}, measure=measure)
        if result.has_conventional(measure, (0, 1)) and has_a_row(result, measure):
            table = result.conventional(measure)
            is_overall = table.index.get_level_values(-1) == "Overall"  # which is in no factor
            yield (
                f"conventional {measure}",
                table.assign(p_interaction=table["p_interaction"].mask(is_overall, 1)),
            )
    for name in TABLES[: None if result.study.sources else 3]:
        yield name, getattr(result, name)()


def assert_explained(name, table):
    numbers = table.select_dtypes("number")
    if name == "baseline":  # a category has no sd
        numbers["sd"] = numbers["sd"].where(table.index.get_level_values("level") == "", 0)
    notes = table.get("note", pd.Series("", table.index))
    is_finite = np.isfinite(numbers).all(axis=1)
    assert (is_finite | (notes != "")).all(), f"{name}\n{table.to_string()}"
    if {"estimate", "lower", "upper"} <= set(table):
        is_outside = (
            np.maximum(table["lower"] - table["estimate"], table["estimate"] - table["upper"])
            > 1e-9
        )
        assert not is_outside.any(), f"{name}\n{table.to_string()}"


def assert_report_agrees(result, measure, null, page):
    text = " ".join(page.get_text(" ").split())
    assert not (found := BARE.search(text)), text[found.start() - 80 : found.end() + 80]
    rows = result.summary(result.unshrunk, measure=measure, simultaneous=True)
    rows = rows.query("subgroup != 'Overall'")
    for side, count in (
        ("below", (rows["upper"] < null).sum()),
        ("above", (rows["lower"] > null).sum()),
    ):
        said = re.findall(rf"simultaneous interval lies {side} it in (\d+) of", text)
        assert sum(map(int, said)) == count
    p_values = result.heterogeneity("trial_only", measure=measure)["p_value"]
    by_arm = p_values.to_numpy().reshape(-1, len(result.factors))
    corrected = by_arm * np.isfinite(by_arm).sum(axis=1, keepdims=True)
    assert ("test of interaction shows" in text) == (corrected < 0.05).any()
    if len(result.subgroups) > 1:
        assert ("no test of interaction" in text) == p_values.isna().any()
    if has_a_row(result, measure):
        usual = result.conventional(measure)["p_interaction"]
        if (usual < 0.05 / len(result.factors)).any():
            assert re.search("shows a difference by|differs by", text)


def examine(result, seed, folder):
    assert np.isfinite(result.summary().iloc[-1, 0]), "the overall row is never without an estimate"
    for name, table in tables_of(result):
        assert_explained(name, table)
    assert not BARE.search(str(result)), result
    comparing = [name for name in result.measures if name not in ("control", "treated")]
    measure = comparing[seed % len(comparing)]
    axes = cb.plot_forest(
        result, measure=measure, analyses=[result.analyses[0], "conventional"], figure=Figure()
    )
    assert not [t for t in axes.figure.findobj(Text) if BARE.search(t.get_text())]
    null = 0 if measure == "difference" else 1
    cb.write_report(result, folder / "report.html", measure=measure, threshold=null, sensitivity=[])
    page = BeautifulSoup((folder / "report.html").read_text(encoding="utf-8"), "html.parser")
    assert_report_agrees(result, measure, null, page.body)


@pytest.fixture(autouse=True)
def _without_pictures(monkeypatch):
    """They take most of a report's time, and the forest plot is examined by itself."""
    monkeypatch.setattr("cutbayes.reporting.document._image", lambda picture: "")


def examined(analyse, kind, seed, folder):
    with muted():
        try:
            result = analyse(study_of(kind, seed))
        except cb.CutBayesError as refusal:  # which gives its reason
            assert re.search("follow-up is too short|did not converge", str(refusal))
            return False
        examine(result, seed, folder)
    return True


@pytest.mark.parametrize("kind", OUTCOMES)
@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 40), marks=pytest.mark.slow)])
def test_an_estimate_explains_whatever_it_lacks(kind, seeds, tmp_path):
    assert np.mean([examined(cb.estimate, kind, seed, tmp_path) for seed in seeds]) > 0.6


@pytest.mark.example
@pytest.mark.parametrize("kind", OUTCOMES)
def test_so_does_a_fit(kind, tmp_path):
    def fit(study):
        return cb.fit(study, draws=200, chains=2, random_seed=1, progressbar=False)

    assert examined(fit, kind, 0, tmp_path)
