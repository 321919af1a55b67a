import dataclasses

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import cutbayes as cb
from tests import studies


def load(family="binary", trial=None, external=None, **changes):
    """`trial` and `external` edit the clean frames."""
    first, second, arguments = studies.frames(family)
    return cb.load_study(
        trial(first) if trial else first,
        external(second) if external else second,
        **arguments | changes,
    )


def setting(column, value, row=3):
    def edit(frame):
        frame = frame.astype({column: object})
        frame.loc[row, column] = value
        return frame

    return edit


def coded_arms(frame):
    return frame.assign(arm=(frame["arm"] == "treated").astype(int))


def unmarked(**columns):
    """External data with no arm column, and other columns that repeat the given values."""
    return lambda frame: frame.drop(columns="arm").assign(
        **{name: np.resize(values, len(frame)) for name, values in columns.items()}
    )


def test_the_control_is_the_named_arm_however_labels_sort():
    def relabel(frame):
        return frame.replace({"arm": {"control": "Placebo", "treated": "Active"}})

    assert (
        load(trial=relabel, external=relabel, control="Placebo").fingerprints == load().fingerprints
    )


def test_true_and_1_are_the_same_code():
    def coded(kind):
        return lambda d: d.assign(
            arm=(d["arm"] == "treated").astype(kind), outcome=d["outcome"].astype(kind)
        )

    study = load(trial=coded(bool), external=coded(int), control=0, event=1)
    assert study.fingerprints == load().fingerprints


def test_labels_are_text_in_sorted_or_categorical_order():
    def numbered(frame):
        return frame.assign(
            subgroup=frame["subgroup"].map({"1": 10.0, "2": 2.0, "3": 0.5}), high=frame["x1"] > 0
        )

    assert load(trial=numbered, external=numbered).subgroups == ("0.5", "2", "10")
    assert load(trial=numbered, external=numbered, subgroup=["high", "subgroup"]).subgroups[:2] == (
        "False / 0.5",
        "False / 2",
    )


def test_a_comma_in_a_label_is_a_decimal_mark_only_in_a_file_that_has_them(tmp_path):
    def staged(frame):
        return frame.replace({"subgroup": {"1": "0", "2": "1,2", "3": "3,4"}})

    def european(frame):
        staged(frame).to_csv(tmp_path / "trial.csv", sep=";", decimal=",")
        return tmp_path / "trial.csv"

    assert load(trial=staged, external=staged).subgroups == ("0", "1,2", "3,4")
    study = load(trial=european, external=staged)
    assert study.subgroups == ("0", "1.2", "3.4")
    assert study.fingerprints == load().fingerprints


def test_every_row_left_out_is_counted_and_printed():
    def messy(frame):
        frame.loc[:4, "arm"], frame.loc[5:6, "subgroup"], frame.loc[7, "x1"] = (
            "treated",
            "9",
            np.nan,
        )
        return frame.assign(unused=None)

    study = load(
        external=messy, trial=setting("arm", "high dose"), treated="treated", missing="drop"
    )
    assert study.left_out["n"].tolist() == [1, 5, 1, 2]
    assert study.counts.sum().tolist() == [99, 120, 352]
    assert "external: 5, not a control (arm is 'treated'); rows 0, 1, 2, 3, 4" in str(study)


def test_a_study_cannot_be_changed():
    trial, external, arguments = studies.frames()
    study = cb.load_study(trial, external, **arguments)
    before = cb.estimate(study, weights="w").summary()
    trial.loc[:, "outcome"] = external.loc[:, "w"] = 0.0
    data = study.data
    data.loc[:, "outcome"] = 0.0
    with pytest.raises(dataclasses.FrozenInstanceError):
        study.subgroups = ()
    pd.testing.assert_frame_equal(cb.estimate(study, weights="w").summary(), before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": "Contrl"}, "no control arm 'Contrl'. Did you mean 'control'"),
        ({"outcome": "outcom"}, "no column 'outcom'.*Did you mean 'outcome'"),
        ({"trial": setting("arm", "third")}, "treated="),
        ({"trial": lambda d: d.assign(outcome=d["outcome"] + 1)}, "holds '1', '2', not 0/1"),
        (
            {"external": lambda d: d.assign(outcome=d["outcome"] + 1), "event": 1},
            "not among the trial's codes",
        ),
        ({"trial": setting("x1", "<5")}, "column 'x1', row 3: '<5' cannot be read as a number"),
        ({"external": setting("x1", np.inf)}, "cannot be read as a number"),
        ({"trial": setting("outcome", None)}, "row 3: the value is missing"),
        ({"trial": setting("subgroup", "NA")}, "row 3: the value is missing"),
        ({"trial": lambda d: d.assign(subgroup=d["arm"]), "external": lambda d: None}, "both arms"),
        (
            {"trial": lambda d: d.replace({"subgroup": {"1": "AA", "2": "Aa"}})},
            "differ only in case",
        ),
        ({"trial": lambda d: d.replace({"subgroup": {"1": "Overall"}})}, "called 'Overall'"),
        ({"subgroup": "x1", "covariates": []}, "continuous measurement or an identifier"),
        ({"trial": lambda d: d.assign(x1=1)}, "same value for every trial patient"),
        ({"trial": lambda d: d.assign(x1=d["subgroup"].astype(int))}, "determined by the subgroup"),
        ({"trial": lambda d: d.assign(x1=[f"{v:.3f} kg" for v in d["x1"]])}, "categories, such as"),
        ({"trial": lambda d: d.assign(x1=np.where(d["x1"] > 0, "M", "F"))}, "limit here|recode"),
        ({"external": lambda d: {"Trial": d}}, "cannot be called 'Trial'"),
        ({"external": lambda d: {"a": d, "b": d}}, "count twice"),
        ({"external": lambda d: d.assign(subgroup="x")}, "left with no rows"),
        ({"external": lambda d: d.assign(arm="SOC")}, "control="),
        (
            {"external": lambda d: setting("arm", "treated")(d).rename(columns={"arm": "group"})},
            "looks like an arm",
        ),
        (
            {"external": lambda d: d.drop(columns="arm").assign(TRT=d.index % 2)},
            "looks like an arm",
        ),
        ({"external": unmarked(regimen=["control", "older drug"])}, "looks like an arm"),
        ({"trial": coded_arms, "control": 0, "external": unmarked(TRT=[1])}, "looks like an arm"),
        (
            {"trial": lambda d: d.assign(outcome=d.index % 40), "event": 1},
            "40 different values, so it looks like a measurement",
        ),
        ({"trial": lambda d: d.assign(id=d.index // 2), "id": "id"}, "is repeated"),
        (
            {
                "trial": lambda d: d.assign(id=d.index),
                "external": lambda d: d.assign(id=d.index + 219),
                "id": "id",
            },
            "is in both",
        ),
        ({"prevalence": {"1": 0.5, "2": 0.5}}, "the subgroups are"),
        ({"horizon": 5}, "does not apply"),
        ({"covariates": ["subgroup"]}, "given twice"),
        ({"family": "count", "trial": setting("outcome", 1.5)}, "not a count"),
        ({"family": "count", "trial": setting("exposure", 0)}, "greater than 0"),
        ({"family": "survival", "trial": setting("time", -1)}, "0 or more"),
        ({"family": "survival", "event": None}, "never guessed"),
        ({"family": "survival", "event": "dead"}, "never holds"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(cb.InputError, match=message):
        load(**options)


def with_sex(*values):
    return lambda frame: frame.assign(x1=np.resize(values, len(frame)))


def with_age(odd):
    return lambda frame: setting("x1", odd)(frame.assign(x1=(55 + 10 * frame["x1"]).round()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trial": setting("outcome", 99), "event": 1}, "row 3: nothing says what '99'.*no_event="),
        ({"trial": setting("outcome", "Unknown"), "event": 1}, "'Unknown'.*no_event="),
        ({"trial": with_age(999), "external": with_age(50)}, "row 3: '999' may mean missing"),
        ({"trial": with_age(50), "external": with_age(-9)}, "row 3: '-9' may mean missing"),
        ({"family": "continuous", "trial": setting("outcome", -99)}, "'-99' may mean missing"),
        ({"family": "survival", "external": setting("time", 99)}, "'99' may mean missing"),
        (
            {"trial": with_sex("F", "M", "NA"), "external": with_sex("F", "M")},
            "'NA' may mean missing",
        ),
        ({"external": lambda d: {"a": d, "b": d.copy()}}, "same values in both 'a' and 'b'"),
        (
            {"external": lambda _: studies.frames("binary")[0]},
            "same values in both 'trial' and 'external'",
        ),
        (
            {"trial": coded_arms, "control": 0, "external": unmarked(study_arm=[0, 1])},
            "'study_arm' looks like an arm",
        ),
        (
            {
                "family": "survival",
                "outcome": "censored",
                "trial": lambda d: d.assign(censored=1 - d["outcome"]),
                "external": lambda d: d.assign(censored=1 - d["outcome"]),
            },
            "named for censoring",
        ),
    ],
)
def test_likely_mistakes_are_refused(options, message):
    with pytest.raises(cb.InputError, match=message):
        load(**options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        *({"family": family} for family in studies.FAMILY_OPTIONS),
        {"trial": with_age(99), "external": with_age(99)},
        {"trial": with_sex("None", "some"), "external": with_sex("None", "some")},
        {"trial": coded_arms, "control": 0, "external": unmarked(TRT=[0], smoker=[0, 1])},
    ],
)
def test_plausible_data_load_quietly(options):
    assert load(**options).counts.sum().tolist() == [100, 120, 360]


def test_a_source_with_no_arm_column_is_noted():
    assert "no arm column, so everyone is taken as a control" in str(load(external=unmarked()))


@pytest.mark.filterwarnings("ignore:The common_distortion check")
def test_own_prevalence_needs_the_stratified_primary():
    study = load(prevalence={3: 0.5, 1: 0.25, 2: 0.25})
    table = cb.estimate(study).summary("trial_only")["estimate"]
    assert table["Overall"] == pytest.approx(table[:-1] @ [0.25, 0.25, 0.5])
    with pytest.raises(cb.InputError, match="primary='stratified'"):
        cb.estimate(study, primary="adjusted")


@pytest.mark.filterwarnings("ignore:The overlap check")
def test_a_category_that_only_external_patients_have_leaves_the_trial_alone():
    def graded(levels):
        return lambda frame: frame.assign(x1=np.resize(levels, len(frame)))

    with pytest.warns(cb.CutBayesWarning, match="holds 'a', but the trial has 'b', 'c'"):
        extra = load(trial=graded(["b", "c"]), external=graded(["a", "B", "C"]))
    plain = load(trial=graded(["b", "c"]), external=graded(["b", "c"]))
    assert cb.estimate(extra).summary("trial_only").equals(cb.estimate(plain).summary("trial_only"))


@pytest.fixture
def cdisc(tmp_path):
    """A synthetic ADTTE with two endpoints, its ADSL, and a registry in other codes and months."""
    trial, external, arguments = studies.frames("survival")
    ids = [f"S-{n:03}" for n in trial.index]
    overall = pd.DataFrame(
        {"USUBJID": ids, "PARAMCD": "OS", "AVAL": trial["time"] * 360, "CNSR": 1 - trial["outcome"]}
    )
    pyreadstat.write_xport(
        pd.concat([overall.assign(PARAMCD="PFS", AVAL=1.0), overall]), str(tmp_path / "adtte.xpt")
    )
    subjects = pd.DataFrame(
        {
            "USUBJID": ids,
            "TRT01P": trial["arm"],
            "STAGE": trial["subgroup"],
            "AGE": trial["x1"],
            "ITTFL": "Y",
        }
    )
    pyreadstat.write_xport(subjects[::-1], str(tmp_path / "adsl.xpt"))
    registry = pd.DataFrame(
        {
            "dead": external["outcome"],
            "months": external["time"] * 12,
            "stage": "S" + external["subgroup"],
            "age": external["x1"],
        }
    )

    def study(trial_event=0, **changes):
        options = {
            "rename": {"dead": "CNSR", "months": "AVAL"},
            "recode": {"stage": {f"s{k}": k for k in (1, 2, 3)}},
            "event": 1,
            "time_scale": 30,
        }
        return cb.load_study(
            cb.Source(
                tmp_path / "adtte.xpt",
                where={"PARAMCD": "OS", "ITTFL": "Y"},
                join=tmp_path / "adsl.xpt",
            ),
            cb.Source(registry, **options | changes),
            outcome="CNSR",
            event=trial_event,
            time="AVAL",
            horizon=360,
            family="survival",
            arm="TRT01P",
            control="control",
            subgroup="STAGE",
            covariates="AGE",
            id="USUBJID",
        )

    return study, cb.load_study(trial, external, **arguments)


def test_cdisc_against_a_registry(cdisc):
    study, clean = cdisc
    assert cb.estimate(study()).summary().to_numpy() == pytest.approx(
        cb.estimate(clean).summary().to_numpy()
    )
    assert study().left_out["reason"].tolist() == ["PARAMCD is not 'OS'"]


def test_cdisc_mistakes(cdisc):
    study = cdisc[0]
    with pytest.raises(cb.InputError, match="CNSR is 0 for an event"):
        study(1)
    with pytest.raises(cb.InputError, match=r"was renamed.*its own"):
        study(event=None)
    with pytest.raises(cb.InputError, match="time_scale"):
        study(time_scale=None)


def test_reversed_events_warn():
    with pytest.warns(cb.CutBayesWarning, match="event= is not reversed"):
        studies.from_cells("binary", [[50], [50], [200]], events=[[10], [12], [160]])


def test_a_summary_table_gives_the_patients_answer():
    study = studies.scenario("continuous").draw(0)
    table = (
        study.data.groupby(["source", "arm", "subgroup"], observed=True)["outcome"]
        .agg(n="size", mean="mean", sd="std")
        .reset_index()
    )
    summarized = cb.study_from_summary(table[::-1], family="continuous")
    assert cb.estimate(summarized).summary().to_numpy() == pytest.approx(
        cb.estimate(study).summary().to_numpy()
    )
    with pytest.raises(cb.InputError, match="is repeated"):
        cb.study_from_summary(pd.concat([table, table[:1]]), family="continuous")
    with pytest.raises(cb.InputError, match="from 0 to n"):
        cb.study_from_summary(table.assign(events=999), family="binary")
