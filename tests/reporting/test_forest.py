from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import cutbayes as cb
from benchmarks.designs import FIVE, overlapping_patients
from cutbayes.reporting.effects import of_result
from tests import studies


def texts(ax):
    return [text.get_text().replace("\n", " ") for text in ax.texts]


def test_the_plot_draws_the_summary(example_fit):
    for shown in (None, ["cut", "trial_only", "analyst2"]):
        ax = cb.plot_forest(example_fit, ci_prob=0.8, analyses=shown, figure=Figure())
        for lines, analysis in zip(ax.collections, shown or ("cut", "trial_only"), strict=True):
            table = example_fit.summary(analysis, ci_prob=0.8)[["lower", "upper"]]
            np.testing.assert_array_equal(np.array(lines.get_segments())[..., 0], table)


@pytest.mark.filterwarnings("ignore:The common_distortion check")
@pytest.mark.parametrize(
    ("family", "better", "left", "right"),
    [
        ("continuous", None, "Higher with control", "Higher with treated"),
        ("binary", None, "Fewer events with treated", "Fewer events with control"),
        ("survival", None, "Fewer events with control", "Fewer events with treated"),
        ("count", False, "Favours treated", "Favours control"),
        ("binary", True, "Favours control", "Favours treated"),
    ],
)
def test_each_side_names_its_arm(family, better, left, right):
    trial, external, arguments = studies.frames(family)
    study = cb.load_study(trial, external, **arguments, higher_is_better=better)
    ax = cb.plot_forest(cb.estimate(study), figure=Figure())
    alignment = dict(zip(texts(ax), (text.get_ha() for text in ax.texts), strict=True))
    assert (alignment[left], alignment[right]) == ("right", "left")


@pytest.fixture(scope="module")
def forty():
    rows, rng = overlapping_patients(0)
    long = "Progressed after two or more lines of platinum therapy, site {}"
    for name in FIVE:
        rows[name] = [long.format(level) for level in rng.integers(8, size=len(rows))]
    roles = {"outcome": "x", "family": "continuous", "arm": "arm", "control": 0}
    labels = {"a": "WORLD HEALTH ORGANIZATION PERFORMANCE STATUS", "arm: 1": "Temozolomide + RT"}
    trial, external = rows[~rows["outside"]], rows[rows["outside"]]
    return cb.estimate(cb.load_study(trial, external, **roles, factors=FIVE, labels=labels))


@pytest.mark.parametrize("compared", [False, True])
def test_no_text_overlaps_or_leaves_the_page(forty, compared):
    renderer = FigureCanvasAgg(figure := Figure())
    ax = cb.plot_forest(
        cb.compare(dict.fromkeys("abcd", forty)) if compared else forty, figure=figure
    )
    renderer.draw()
    boxes = [each.get_window_extent() for each in (*ax.texts, ax.get_legend(), ax)]
    assert not any(one.padded(-1).overlaps(other) for one, other in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert figure.get_figwidth() < 9.5


def test_pages_hold_every_row_once_under_its_heading(forty):
    for most in (5, 20):
        pages = of_result(forty, 0.95, None).pages(most)
        rows = [line.row for page in pages for line in page.lines[:-1] if line.row]
        assert rows == list(forty.subgroups)
        assert all(page.lines[0].row is None and len(page.lines) <= most + 1 for page in pages)


def test_compare_keeps_the_levels_of_different_columns_apart():
    rows, _ = overlapping_patients(0)
    roles = {"outcome": "x", "family": "continuous", "arm": "arm", "control": 0}

    def by(**grouping):
        return cb.estimate(cb.load_study(rows[~rows["outside"]], **roles, **grouping))

    table = cb.compare({"a": by(subgroup="a", labels={"a: 1": "Yes"}), "b": by(subgroup="b")})
    assert list(table.index.unique("subgroup")) == ["a: 0", "a: 1", "Overall", "b: 0", "b: 1"]
    assert "do not correspond" in table.attrs["reading"]
    assert texts(cb.plot_forest(table, figure=Figure()))[1:8] == [*"a0", "Yes", *"b01", "Overall"]
    same = cb.compare({"crossed": by(subgroup="a"), "factor": by(factors="a")})
    assert "no subgroup's interval changes" in same.attrs["reading"]
    with pytest.raises(cb.InputError, match=r"compare\(\.\.\., measure="):
        cb.plot_forest(same, measure="ratio")
