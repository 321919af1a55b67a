"""Reading visits, clusters and ordinal scales, from synthetic files as people save them."""

import numpy as np
import pandas as pd
import pytest

import cutbayes as cb
from tests.study.trials import BINARY, EXTERNAL, TRIAL

ROLES = BINARY | {"family": "continuous", "covariates": ["x"]}
WEEKS = {"Week 2": "y2", "Week 6": "y6", "Week 12": "y"}
rng = np.random.default_rng(3)
WIDE = TRIAL.assign(
    **{
        name: np.where(rng.random(120) < 0.2, np.nan, rng.normal(size=120))
        for name in WEEKS.values()
    }
)
WIDE.loc[:2, list(WEEKS.values())] = np.nan


def adam():
    """A row a visit attended, among rows that are no observations of a planned visit."""
    patients = WIDE[["id", "arm", "sg", "x"]]
    parts = [patients.assign(AVISIT="Screening", x=np.nan), patients.assign(AVISIT="Baseline", y=0)]
    for week, name in WEEKS.items():
        seen = WIDE[name].notna()
        parts.append(patients.assign(AVISIT=week, y=WIDE[name])[seen])
        parts.append(patients.assign(AVISIT=week, y=7.0, DTYPE="LOCF")[~seen])
    parts += [patients[:30].assign(AVISIT="Unscheduled 1", y=5.0), patients[:9].assign(y=4.0)]
    return pd.concat(parts).sort_values(["id", "AVISIT"]).reset_index(drop=True)


def long(rows, external=None, **changes):
    return cb.load_study(rows, external, **ROLES | {"id": "id", "visit": "AVISIT"} | changes)


def test_both_layouts_give_every_patient_their_visits(tmp_path):
    adam().to_csv(tmp_path / "adqs.csv", index=False)
    wide = cb.load_study(WIDE, earlier=["y2", "y6"], **ROLES)
    study = long(tmp_path / "adqs.csv")
    assert study.visits == tuple(WEEKS)
    assert study.fingerprints == wide.fingerprints
    np.testing.assert_array_equal(study.records.earlier, WIDE[["y2", "y6"]])
    np.testing.assert_array_equal(study.records.outcome, WIDE["y"])
    changed = cb.load_study(
        WIDE.assign(y2=WIDE["y2"].where(WIDE["y"].notna())), earlier=["y2", "y6"], **ROLES
    )
    assert changed.fingerprints != wide.fingerprints


@pytest.mark.parametrize(
    "names",
    [["Day 10", "Week 2", "Month 3"], ["C1D15", "C2D1", "C10D1"], [2, 6, 12], ["2m", "6m", "12m"]],
)
def test_visits_are_in_the_order_of_time(names):
    rows = adam().replace({"AVISIT": dict(zip(WEEKS, names, strict=True))})
    assert long(rows).visits == tuple(map(str, names))
    assert long(rows, at=names[1]).visits == tuple(map(str, names[:2]))


def test_an_alphabetical_categorical_states_no_order_and_a_list_does():
    assert long(adam().astype({"AVISIT": "category"})).visits == tuple(WEEKS)
    names = ["early", "midway", "final"]
    rows = adam().replace({"AVISIT": dict(zip(WEEKS, names, strict=True))})
    with pytest.raises(cb.InputError, match="order"):
        long(rows)
    assert long(rows, categorical={"AVISIT": names}).visits == tuple(names)


def test_a_last_value_carried_forward_is_never_the_default_visit():
    rows = pd.concat([adam(), WIDE.assign(AVISIT="End of Treatment", y=WIDE["x"] ** 2)])
    with pytest.raises(cb.InputError, match="at="):
        long(rows)
    assert long(rows, at="week 12").fingerprints == long(adam()).fingerprints


def test_a_source_gives_the_analysed_visit_in_any_layout():
    alone = EXTERNAL.assign(y=EXTERNAL["x"].sample(frac=1, random_state=1).to_numpy())
    alone.loc[:9, "y"] = np.nan
    rows = pd.concat([alone.assign(AVISIT="Week 2", y=0.5), alone[10:].assign(AVISIT="Week 12")])
    first, second = long(adam(), alone), long(adam(), rows)
    assert first.fingerprints == second.fingerprints
    assert second.left_out["n"].tolist() == [10]


@pytest.mark.parametrize(
    ("spoil", "changes", "message"),
    [
        (lambda rows: pd.concat([rows, rows[rows.y > 7]]), {"at": "Week 9"}, "must name one visit"),
        (
            lambda rows: rows.iloc[[*range(len(rows)), -1]].assign(DTYPE=""),
            {},
            "rows .* more than once",
        ),
        (lambda rows: rows.assign(arm=rows.arm.mask(rows.index == 3, "new")), {}, "rows 0, 3: one"),
        (lambda rows: rows.assign(x=rows.x.mask(rows.index == 3, 9)), {}, "'x', rows 0, 3"),
        (lambda rows: rows, {"id": None}, "needs id="),
        (lambda rows: rows, {"family": "count"}, "continuous outcomes"),
        (lambda rows: rows.dropna(subset=["x", "y"]), {"visit": None}, "visit="),
        (lambda rows: rows.dropna(subset=["x", "y"]), {"visit": None, "id": None}, "visit="),
    ],
)
def test_bad_visits_are_refused(spoil, changes, message):
    with pytest.raises(cb.InputError, match=message):
        long(spoil(adam()), **changes)


PRACTICES = TRIAL.assign(practice=[f"P{number % 12}" for number in range(120)])


def test_a_trial_that_randomized_a_column_must_say_so():
    with pytest.raises(cb.InputError, match="cluster='practice'"):
        cb.load_study(PRACTICES, **BINARY)
    assert cb.load_study(PRACTICES, cluster=False, **BINARY).records.cluster is None
    study = cb.load_study(PRACTICES, EXTERNAL, cluster="practice", **BINARY)
    assert study.records.cluster.tolist() == [*np.arange(120) % 12, *range(12, 212)]
    assert "P1" not in " ".join(study.notes)


def test_columns_that_follow_from_the_arm_are_no_clusters():
    rows = TRIAL.assign(sg=np.arange(120) // 30, EXLOT=np.arange(120) % 8, site=np.arange(120) // 6)
    rows["cell"] = rows["arm"] + rows["sg"].astype(str)
    assert cb.load_study(rows, **BINARY).cluster is None


@pytest.mark.parametrize("id", [None, "id"])
def test_a_patient_may_be_a_cluster(id):
    study = cb.load_study(TRIAL.assign(id=np.arange(120) // 2), cluster="id", id=id, **BINARY)
    assert study.records.cluster.max() == 59


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"practice": np.arange(120) % 4}, "too few clusters"),
        ({"practice": np.arange(120) // 24}, "needs 6"),
        ({"sg": np.arange(120) % 12 < 2}, "all in one cluster"),
        ({"practice": PRACTICES["practice"].mask(TRIAL.index == 5)}, "row 5: the value is missing"),
    ],
)
def test_bad_clusters_are_refused(columns, message):
    with pytest.raises(cb.InputError, match=message):
        cb.load_study(PRACTICES.assign(**columns), cluster="practice", **BINARY)


ORDINAL = BINARY | {"family": "ordinal"}
WORDS = ["None", "Mild", "Moderate", "Severe"]
POSITION = np.array([0, 1, 3])[TRIAL["t"] // 60 % 3]


def test_levels_are_words_numbers_or_an_ordered_categorical(tmp_path):
    words = TRIAL.assign(y=np.array(WORDS)[POSITION])
    words.to_csv(tmp_path / "trial.csv", index=False)
    ordered = words.assign(y=pd.Categorical(words["y"], WORDS, ordered=True))
    listed = cb.load_study(tmp_path / "trial.csv", levels=WORDS, **ORDINAL)
    for study in (listed, cb.load_study(ordered, **ORDINAL)):
        assert study.outcome_family.scores == (1, 2, 3, 4)
        assert study.records.outcome.tolist() == POSITION.tolist()
    numbers = cb.load_study(TRIAL.assign(y=POSITION), EXTERNAL.assign(y=EXTERNAL.y * 2), **ORDINAL)
    assert numbers.outcome_family.scores == (0, 1, 2, 3)


@pytest.mark.parametrize(
    ("outcome", "levels", "message"),
    [
        (np.array(WORDS)[POSITION], None, "levels="),
        (np.array(WORDS)[POSITION], WORDS[:3], "rows .*Severe.* is not among the levels"),
        (POSITION, [0, 1, 1, 3], "each level once"),
        (np.arange(120) % 31, None, "30 levels"),
        (np.where(TRIAL.index < 3, 99, POSITION), None, "may mean missing"),
    ],
)
def test_bad_scales_are_refused(outcome, levels, message):
    with pytest.raises(cb.InputError, match=message):
        cb.load_study(TRIAL.assign(y=outcome), levels=levels, **ORDINAL)
