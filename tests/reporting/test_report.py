import base64
import html
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import cutbayes as cb
from cutbayes.reporting.export import write_results
from tests import studies

LABELS = [
    "<script>document.title='run'</script>",
    "=1+1",
    r"$x_1$ and $\oops$",
    "患者 Ωμέγα Пациент",
]


@pytest.fixture(scope="module")
def hostile():
    trial, external, arguments = studies.frames("binary", n_control=30, n_external=[50, 60, 70, 80])
    renamed = [
        part.replace({"subgroup": dict(zip("1234", LABELS, strict=True))}).rename(
            columns={"x1": "$<b>$"}
        )
        for part in (trial, external)
    ]
    return studies.quiet_fit(
        cb.load_study(renamed[0], {"_<i>$a$": renamed[1]}, **arguments | {"covariates": "$<b>$"})
    )


def svg_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return [
        " ".join(
            node.text or ""
            for node in ElementTree.fromstring(base64.b64decode(image)).iter()
            if node.tag.endswith("text")
        )
        for image in images
    ]


def test_labels_stay_text_everywhere(hostile, tmp_path):
    write_results(hostile, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert not re.search("<script|<b>|<i>", page)
    assert all(label in html.unescape(page) for label in LABELS)
    assert all(label in svg_texts(page)[0] for label in LABELS[1:])
    assert "'=1+1" in pd.read_csv(tmp_path / "summary.csv")["subgroup"].tolist()
    assert set(cb.load_fit(tmp_path / "fit.nc").subgroups) == set(LABELS)


def test_the_report_is_self_contained_and_complete(example, example_fit, tmp_path):
    for result in (example_fit, cb.estimate(example, weights="propensity", lam=np.int64(900))):
        cb.write_report(result, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert all(
            target.startswith("data:") for target in re.findall(r'(?:src|href)="([^"]*)"', page)
        )
        assert len(re.findall("<h2>", page)) == 11
        assert f"{result.summary().iloc[-1, 0]:.3f} (" in page.split("<h2>")[1]
        assert example.fingerprints["trial"] in page
        assert "40 / 20 / 162" in svg_texts(page)[0]


def test_a_report_needs_no_study(example_fit, tmp_path):
    fit = cb.cut_draws(example_fit.analyst1, example_fit.analyst2, example_fit.prevalence)
    cb.write_report(fit, tmp_path / "report.html")
    assert "The analyst supplied the models" in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )


def test_a_failed_check_comes_before_the_result(tmp_path):
    result = cb.estimate(studies.nsw_four())
    cb.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("common_distortion check failed") < page.index("Overall, the mean difference")
    assert "common_distortion (fail)" in svg_texts(page)[0]


def test_coded_subgroups_are_named_by_their_columns(tmp_path):
    cb.write_report(cb.estimate(studies.nsw_four()), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Subgroups by nodegree / earned." in page
    assert "“0 / False”" in page.split("<h2>")[1]
    assert "nodegree / earned" in svg_texts(page)[0]


def test_the_forest_plot_draws_the_summary(example_fit):
    ax = cb.plot_forest(example_fit, ci_prob=0.8)
    for lines, analysis in zip(ax.collections, ("cut", "trial_only", "analyst2"), strict=True):
        ends = [segment[:, 0].tolist() for segment in lines.get_segments()]
        assert (
            ends
            == example_fit.summary(analysis, ci_prob=0.8)[["lower", "upper"]].to_numpy().tolist()
        )


def chromium(page, profile, *flags):
    program = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if program is None:
        assert not os.environ.get("CI"), "CI must install Chromium"
        pytest.skip("Chromium is not installed")
    quiet = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [program, *quiet, *as_root, f"--user-data-dir={profile}", *flags, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


MEASURE = """<script>addEventListener("load", () => { document.body.dataset.found = [
  document.documentElement.scrollWidth <= innerWidth,
  [...document.images].every(image => image.naturalWidth > 0),
  document.querySelectorAll("#results tbody tr").length, document.title].join() })</script>"""


@pytest.mark.parametrize("size", [2, 20])
def test_the_report_in_a_browser(tmp_path, size):
    labels = [
        LABELS[0],
        *(
            f"Progressed after two or more lines of platinum therapy, site {k} " + "x" * 70
            for k in range(1, size)
        ),
    ]
    study = cb.Scenario(
        family="continuous",
        n_control=10,
        n_treated=10,
        n_external=40,
        subgroups=labels,
        covariate_effect=[1],
    ).draw(0)
    report, probe = tmp_path / "report.html", tmp_path / "probe.html"
    cb.write_report(cb.estimate(study), report, title="Report")
    # Without its security policy, so that the probe runs and an unescaped label would too.
    probe.write_text(
        re.sub("<meta http-equiv.*", MEASURE, report.read_text(encoding="utf-8")), encoding="utf-8"
    )
    assert f'data-found="true,true,{size + 1},Report"' in chromium(
        probe, tmp_path / "a", "--window-size=800,1000", "--dump-dom"
    )
    chromium(report, tmp_path / "b", f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 16
