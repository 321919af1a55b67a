import io
import re
import sys

import nbformat
import pytest
from nbclient import NotebookClient

import cutbayes as cb
from cutbayes.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def logged(capsys):
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "\r" not in printed.err
    return [re.sub(r"^cutbayes \[[\d:]+\] ", "", line) for line in printed.err.splitlines()]


def take_steps(count, **options):
    with Progress(True, **options) as shown:
        for number in range(count):
            shown.step(f"step {number}")
            shown.tick()


def test_a_long_simulation_logs_its_quarters(capsys):
    with Progress(True, 1000) as shown:
        for _ in range(1000):
            shown.advance(1)
    quarters = [f"{done}/1000 trials" for done in (1, 250, 500, 750)]
    assert logged(capsys) == [*quarters, "1000/1000 trials, done"]


@pytest.mark.parametrize("taken", [80, 100, 300])
def test_many_steps_log_a_handful_of_lines_even_if_miscounted(taken, capsys):
    take_steps(taken, steps=100)
    assert logged(capsys) == ["step 0", "step 25", "step 50", "step 75", "done"]


def test_an_error_logs_how_far_the_work_got(capsys):
    with pytest.raises(KeyboardInterrupt), Progress(True, 10) as shown:
        shown.advance(3)
        raise KeyboardInterrupt
    assert logged(capsys)[-1] == "3/10 trials, stopped"


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_hidden_progress_writes_nothing(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream())
    with Progress(False, 2) as hidden:
        hidden.step("working")
        hidden.advance(2)
        hidden.tick()
    assert sys.stderr.getvalue() == ""


@pytest.mark.parametrize(
    ("taken", "percentages"), [(2, [0, 25, 100]), (6, [0, 25, 50, 75, 100])], ids=["few", "many"]
)
def test_a_terminal_has_one_bar_that_fills_only_at_the_end(taken, percentages, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    take_steps(taken, steps=4)
    written = sys.stderr.getvalue()
    assert written.count("\n") == 1
    assert [*dict.fromkeys(map(int, re.findall(r"(\d+)%\|", written)))] == percentages
    assert all("done" in frame for frame in written.split("\r") if "100%" in frame)


@pytest.mark.example
def test_a_notebook_has_a_bar():
    source = "from cutbayes.progress import Progress\nwith Progress(True, 4) as p:\n p.advance(4)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    NotebookClient(notebook, coalesce_streams=True).execute()
    (output,) = notebook.cells[0].outputs
    assert re.fullmatch(r"cutbayes 100%\|\S{20}\| 4/4 trials \[.*\] done\s*", output.text)


def test_one_long_step_is_announced_while_it_runs(monkeypatch):
    monkeypatch.setattr(sys, "stderr", io.StringIO())
    with Progress(True, steps=1, delay=0.01) as slow:
        slow.step("estimating")
        slow._alarm.join()
        assert sys.stderr.getvalue().endswith("estimating\n")


@pytest.mark.parametrize("shown", [True, False])
def test_a_bootstrap_of_another_measure_is_announced(shown, capsys, monkeypatch):
    result = cb.estimate(
        cb.example_study(), interval="bootstrap", n_bootstrap=50, progressbar=shown
    )
    monkeypatch.setattr("cutbayes.progress.PATIENCE", 0)
    capsys.readouterr()
    result.summary(measure="ratio")
    assert logged(capsys) == (["resampling", "done"] if shown else [])
