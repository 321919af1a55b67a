"""Every code is accounted for, and a value means what its file says."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import cutbayes as cb
from tests.study.trials import BINARY, EXTERNAL, SURVIVAL, TRIAL, both, same


def coded(event, *others):
    return lambda d: d.assign(y=np.where(d.y, event, np.resize(np.array(others, object), len(d))))


def labelled(path, frame, **labels):
    pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
    return path


@pytest.mark.parametrize(
    ("event", "others"),
    [(1, [0]), (2, [1]), ("Y", ["N"]), ("Dead", ["Alive", "Censored"]), ("CR", ["SD", "PD"])],
)
def test_plain_opposites_are_quiet_and_counted(event, others):
    study = both(coded(event, *others), event=event)
    assert same(study, both())
    assert f"an event is '{event}' ({TRIAL.y.sum()}) and no event is" in str(study)


@pytest.mark.parametrize(
    ("event", "others"),
    [
        (1, [0, "NASK"]),
        (1, [0, 7]),
        (1, ["tbc"]),
        ("Y", ["U"]),
        ("Relapse", ["[Not Available]"]),
        ("CR", ["SD", "NE"]),
    ],
)
def test_any_other_value_is_refused_with_its_count(event, others):
    count = (coded(event, *others)(TRIAL).y == others[-1]).sum()
    with pytest.raises(cb.InputError, match="no_event=") as caught:
        both(coded(event, *others), event=event)
    assert f"'{others[-1]}' ({count})" in str(caught.value)
    assert same(both(coded(event, *others), event=event, no_event=others[-1]), both())


def test_a_competing_event_is_named_as_one_or_as_censoring():
    with pytest.raises(cb.InputError, match=r"'2'.*competing=.*no_event="):
        both(coded(1, 0, 2), SURVIVAL)
    assert same(both(coded(1, 0, 2), SURVIVAL, no_event=2), both(roles=SURVIVAL))
    study = both(coded("Relapse", "Alive", "Death"), SURVIVAL, event="Relapse", competing="Death")
    assert study.outcome_family.causes == 2
    assert study.trial["outcome"].tolist() == coded(1, 0, 2)(TRIAL).y.tolist()
    with pytest.raises(cb.InputError, match="more than one"):
        both(coded(1, 0, 2), SURVIVAL, competing=[1, 2])


def test_a_source_with_its_own_event_takes_no_other_code_from_the_study():
    trial, external = coded(1, 0, 2)(TRIAL), coded(2, 0, 1)(EXTERNAL)
    with pytest.raises(cb.InputError, match="nothing says what '1'"):
        cb.load_study(trial, cb.Source(external, event=2), **SURVIVAL, competing=2)
    study = cb.load_study(trial, cb.Source(external, event=2, competing=1), **SURVIVAL, competing=2)
    assert same(study, both(coded(1, 0, 2), SURVIVAL, competing=2))


@pytest.mark.parametrize(
    ("event", "others"),
    [(1, [2]), ("Relapse", ["Death"]), ("Death", ["Censored", "PD"]), ("Death", ["Transplant"])],
)
def test_a_status_that_may_be_another_event_is_not_censored_in_silence(event, others):
    with pytest.raises(cb.InputError, match=f"'{others[-1]}'.*competing="):
        both(coded(event, *others), SURVIVAL, event=event)


@pytest.mark.parametrize(
    ("event", "others"),
    [
        (2, [1]),
        ("Dead", ["Alive", "Lost to follow-up", "Withdrew consent"]),
        ("1:DECEASED", ["0:LIVING"]),
        ("Relapse", ["No relapse", "Censored"]),
        ("Progression", ["Progression-free"]),
        ("Relapse", ["Relapse-free"]),
    ],
)
def test_ordinary_censoring_is_quiet(event, others):
    assert same(both(coded(event, *others), SURVIVAL, event=event), both(roles=SURVIVAL))


@pytest.mark.parametrize("name", ["OS_CNSR", "CNSR1", "pfs.censored", "alive"])
def test_a_censoring_flag_is_not_read_backwards(name):
    def flagged(frame):
        return frame.assign(**{name: (1 - frame.y) * (1 + frame.id % 2)})

    assert same(both(flagged, SURVIVAL, outcome=name, event=0), both(roles=SURVIVAL))
    with pytest.raises(cb.InputError, match="named for censoring"):
        both(flagged, SURVIVAL, outcome=name, event=1)
    confirmed = both(lambda d: d.assign(**{name: d.y}), SURVIVAL, outcome=name, no_event=0)
    assert same(confirmed, both(roles=SURVIVAL))


@pytest.mark.parametrize("code", [".", ".a", "#N/A", "#DIV/0!", "NaN"])
@pytest.mark.parametrize("column", ["y", "arm", "sg", "t", "x"])
def test_what_programs_write_for_no_value_is_missing_in_every_role(code, column):
    spoiled = TRIAL.astype(str).assign(**{column: lambda d: d[column].mask(d.index == 3, code)})
    roles = SURVIVAL | {"covariates": "x"}
    study = cb.load_study(spoiled, EXTERNAL, **roles, missing="drop")
    assert same(study, cb.load_study(TRIAL.drop(3), EXTERNAL, **roles))


@pytest.mark.parametrize("missing", ["error", "drop", "keep"])
def test_a_flag_that_is_y_or_blank_needs_a_recode(missing):
    with pytest.raises(cb.InputError, match="If a blank means no"):
        both(coded("Y", ""), missing=missing)
    assert same(both(lambda d: cb.Source(coded("Y", "")(d), recode={"y": {"": "N"}})), both())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"sg": ["A", "B", "Bb"]}}, "where= names 'Bb'.*Did you mean 'B'"),
        ({"recode": {"sg": {"Aa": "A"}}}, "recode= names 'Aa'.*Did you mean 'A'"),
        ({"control": ["ctl", "ctrl"]}, "control= names 'ctrl'.*Did you mean 'ctl'"),
        ({"event": [1, 11]}, "event= names '11'.*Did you mean '1'"),
    ],
)
def test_a_name_that_matches_nothing_is_reported(options, message):
    with pytest.warns(cb.CutBayesWarning, match=message):
        cb.load_study(TRIAL, cb.Source(EXTERNAL, **options), **BINARY)


@pytest.mark.parametrize("stray", ["ctrl", "Unknown"])
def test_a_doubtful_arm_is_shown(stray):
    trial = TRIAL.assign(arm=TRIAL.arm.mask(TRIAL.index < 2, stray))
    with pytest.warns(cb.CutBayesWarning, match=rf"'{stray}' \(2\) was left out as another arm"):
        cb.load_study(trial, EXTERNAL, **BINARY, treated="new")


def test_a_label_wins_over_a_code(tmp_path):
    shifted = TRIAL.assign(y=TRIAL.y + 1, arm=(TRIAL.arm == "new") + 1)
    labels = {1: "0", 2: "1"}
    path = labelled(tmp_path / "t.sav", shifted, y=labels, arm=labels)
    treated = TRIAL[TRIAL.arm == "new"].assign(id=lambda d: -d.id, arm=1)
    external = pd.concat([EXTERNAL.assign(arm=0), treated])
    with pytest.warns(cb.CutBayesWarning, match="taken as the label"):
        study = cb.load_study(path, external, **SURVIVAL | {"control": 0})
    assert same(study, both(roles=SURVIVAL))


def test_codebooks_that_disagree_are_matched_by_label(tmp_path):
    trial = labelled(tmp_path / "t.sav", TRIAL, y={0: "Alive", 1: "Dead"})
    flipped = EXTERNAL.assign(y=1 - EXTERNAL.y)
    external = labelled(tmp_path / "e.sav", flipped, y={0: "Dead", 1: "Alive"})
    assert same(cb.load_study(trial, external, **SURVIVAL), both(roles=SURVIVAL))
    labelled(external, flipped, y={0: "Died", 1: "Alive"})
    with pytest.raises(cb.InputError, match="another meaning"):
        cb.load_study(trial, external, **SURVIVAL)


def test_numbers_kept_in_labels_are_the_measurement(tmp_path):
    labels = {code: str(60 * code) for code in range(1, 12)}
    path = labelled(tmp_path / "t.sav", TRIAL.assign(t=TRIAL.t // 60), t=labels)
    assert same(cb.load_study(path, EXTERNAL, **SURVIVAL), both(roles=SURVIVAL))
    labelled(path, TRIAL.assign(t=TRIAL.t // 60), t=labels | {11: ">600"})
    with pytest.raises(cb.InputError, match="'>600' has no number for a label"):
        cb.load_study(path, EXTERNAL, **SURVIVAL)


def test_codes_stored_as_text_are_no_silent_slope():
    def sites(form):
        return lambda d: d.assign(site=(d.id % 3 + 1).map(form.format))

    study = both(sites("{:03}"), covariates=["site", "x"])
    assert "site (category: '001', '002', '003'), x (number)" in str(study)
    with pytest.warns(cb.CutBayesWarning, match=r"categorical=\['site'\]"):
        both(sites("{}"), covariates="site")


def test_a_recoded_category_stays_one():
    def merged(frame):
        return cb.Source(frame.assign(site=pd.Categorical(frame.id % 4)), recode={"site": {3: 2}})

    assert "site (category: '0', '1', '2')" in str(both(merged, covariates="site"))


def test_single_precision_matches_the_number_that_was_typed():
    def dosed(frame):
        return frame.assign(sg=np.where(frame.sg == "A", 0.1, 0.7))

    single = dosed(TRIAL).astype({"sg": "float32"}).astype({"sg": float})
    study = cb.load_study(cb.Source(single, where={"sg": [0.1, 0.7]}), dosed(EXTERNAL), **BINARY)
    assert study.subgroups == ("0.1", "0.7")
    assert same(study, both())


@pytest.mark.parametrize(
    "labels",
    [
        ("<50", "50-64", "≥65"),
        ("Age < 9", "Age 9 to 10", "Age > 10"),
        ("0", "1-3", "10+"),
        ("≤1", "1", ">1"),
        ("(-inf, 5]", "(5,100]", "(100,200]"),
        ("under 500", "500-1,000", "over 1,000"),
        ("-2", "-0.5", "1e1"),
        ("Stage 2", "Stage 10", "Unstaged"),
    ],
)
def test_labels_that_hold_numbers_come_in_their_natural_order(labels):
    assert both(lambda d: d.assign(sg=np.array(labels)[d.id % 3])).subgroups == labels
