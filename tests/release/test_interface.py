import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.axes import Axes

import cutbayes as cb
from cutbayes.cli import main
from tests.release import commands, inputs, interface, unsampled
from tests.release.snapshots import assert_kept, released

INTERFACE = released("interface")
# None stands for the released default in every call that the release accepted.
RESOLVED_LATER = {("threshold", "None")}


def test_every_name_is_still_exported():
    assert set(INTERFACE["names"]) <= set(cb.__all__) <= set(dir(cb))
    assert all(hasattr(cb, name) for name in cb.__all__)


@pytest.mark.parametrize("name", INTERFACE["signatures"])
def test_a_signature_gains_only_optional_keywords(name):
    then, now = INTERFACE["signatures"][name], interface.parameters(name)
    known = {argument for argument, _, _ in then}
    kept = [parameter for parameter in now if parameter[0] in known]
    assert [parameter[:2] for parameter in kept] == [parameter[:2] for parameter in then]
    for (argument, _, default), (_, _, former) in zip(kept, then, strict=True):
        assert former in (default, "required") or (argument, default) in RESOLVED_LATER, argument
    for argument, kind, default in now:
        assert argument in known or (kind == "KEYWORD_ONLY" and default != "required")


@pytest.mark.parametrize("command", INTERFACE["flags"])
def test_every_flag_is_still_offered_and_is_run_here(command):
    flags = set(INTERFACE["flags"][command])
    assert flags <= set(interface.flags(command))
    lines = [line for line in commands.COMMANDS.values() if line.startswith(command)]
    assert flags <= {*" ".join(lines).split(), "--help", "--out", "--overwrite"}


@pytest.mark.parametrize(
    "name",
    [
        name if name.startswith("estimate") else pytest.param(name, marks=pytest.mark.slow)
        for name in commands.COMMANDS
    ],
)
def test_a_command_does_what_it_did(name, tmp_path):
    assert_kept(commands.outcome_of(name, tmp_path), released("commands")[name])


def test_the_version_flag(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"cutbayes {cb.__version__}\n"


def test_errors_keep_their_base_classes():
    assert issubclass(cb.InputError, cb.CutBayesError)
    assert issubclass(cb.InputError, ValueError)
    assert issubclass(cb.CutBayesWarning, UserWarning)


@pytest.fixture(scope="module")
def result():
    return cb.estimate(inputs.study("binary"), weights="propensity")


def test_an_estimate_keeps_its_study_and_versions(result):
    assert result.study is inputs.study("binary")
    assert result.versions["cutbayes"] == cb.__version__


@pytest.mark.parametrize(
    "plot",
    [
        lambda result, **on: cb.plot_forest(result, ci_prob=0.8, **on),
        lambda _, **on: cb.plot_forest(unsampled.compared(), **on),
        lambda result, **on: cb.plot_balance(result, **on),
        lambda result, **on: cb.plot_overlap(result, **on),
        lambda result, **on: cb.plot_sensitivity(cb.sensitivity.harmonization_path(result), **on),
        lambda _, **on: cb.plot_simulation(
            unsampled.simulated_on_threads(), subgroup="high", metrics=["sd", "bias"], **on
        ),
    ],
    ids=["forest", "comparison", "balance", "overlap", "sensitivity", "simulation"],
)
def test_a_plot_fills_the_given_figure(plot, result):
    figure = plt.figure()
    axes = np.ravel(plot(result, figure=figure))
    assert all(isinstance(ax, Axes) and ax.figure is figure for ax in axes)
    assert axes[0].has_data()


def test_a_forest_goes_on_the_given_axes(result):
    _, ax = plt.subplots()
    assert cb.plot_forest(result, ax=ax) is ax
    assert ax.has_data()


def test_a_report_takes_its_options(result, tmp_path):
    path = cb.sensitivity.harmonization_path(result).assign_attrs(reading="A given reading.")
    cb.write_report(result, tmp_path / "r.html", title="Own title", sensitivity=[path], ci_prob=0.8)
    text = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert all(words in text for words in ("Own title", "A given reading.", "80%"))
