import base64
import html
import os
import re
import shutil
import subprocess
from xml.etree import ElementTree

import docx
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
        tables = re.findall('<table id="(.*)"', page)
        assert {"results", "flow", "baseline", "observed", "checks"} <= set(tables)
        assert not re.search(r"Analyst \d|[Ss]ee \w+\(\)", page)
        assert f"{result.summary().iloc[-1, 0]:.3f} (" in page.split("<h2>")[1]
        assert example.fingerprints["trial"] in page
        assert "/162" in svg_texts(page)[0]


def test_a_report_needs_no_study(example_fit, tmp_path):
    fit = cb.cut_draws(example_fit.analyst1, example_fit.analyst2, example_fit.prevalence)
    cb.write_report(fit, tmp_path / "report.html")
    assert "The analyst supplied the models" in (tmp_path / "report.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.filterwarnings("ignore:The (common_distortion|covariate_model|overlap) check")
def test_a_failed_check_comes_before_the_result(tmp_path):
    result = cb.estimate(studies.nsw_four())
    cb.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("common distortion check failed") < page.index("Overall, the mean difference")
    behind = page.split("The figures behind the warnings")[1].split("<h2>")[0]
    assert f"{result.distortions()['estimate'].abs().max():,.0f}" in behind
    assert "distortions()" not in page
    assert "common_distortion (fail)" in svg_texts(page)[0]


@pytest.mark.filterwarnings("ignore:The (common_distortion|covariate_model|overlap) check")
def test_coded_subgroups_are_named_by_their_columns(tmp_path):
    cb.write_report(cb.estimate(studies.nsw_four()), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Subgroups by nodegree / earned." in page
    assert "“0 / False”" in page.split("<h2>")[1]
    assert "nodegree / earned" in svg_texts(page)[0]


def word_texts(path):
    document = docx.Document(path)
    tables = [[[cell.text for cell in row.cells] for row in t.rows] for t in document.tables]
    return "\n".join(paragraph.text for paragraph in document.paragraphs), tables


def test_word_keeps_labels_as_text(hostile, tmp_path):
    cb.write_report(hostile, tmp_path / "r.DOCX", title="A\x0b<b>&", sensitivity=[])
    text, tables = word_texts(tmp_path / "r.DOCX")
    assert text.startswith("A <b>&")
    assert set(LABELS) <= {row[0] for row in tables[0]}


@pytest.mark.filterwarnings("ignore:The common_distortion check")
def test_word_has_the_users_words_and_the_data_s_own_counts(tmp_path):
    trial, external, arguments = studies.frames("survival")
    trial.loc[:4, "x1"] = np.nan
    words = {"outcome": "Relapse", "subgroup": "Stage", "subgroup: 2": "Middle", "x1": "Marker"}
    options = {"subgroup": None, "factors": ["subgroup", "x1"], "cuts": {"x1": [0]}}
    options |= {"labels": words, "time_unit": "years", "missing": "drop"}
    study = cb.load_study(trial, external, **arguments | options)
    result, other = (cb.estimate(study, direction=name) for name in ("bias", "variance"))
    compared = cb.compare({"planned": result, "other": other})
    cb.write_report(result, tmp_path / "r.docx", sensitivity=compared)
    text, tables = word_texts(tmp_path / "r.docx")
    assert "Outcome: Relapse. Subgroups by Stage, Marker." in text
    assert "difference in survival probability at 1 year," in text
    assert compared.attrs["reading"] in text
    assert ["Subgroup", "planned", "other"] in [table[0] for table in tables]
    rows = study.trial.query("arm == 'treated' and subgroup == '2'")
    events = (rows["outcome"] * (rows["time"] <= 1)).sum()
    assert tables[0][3][:2] == ["Middle", f"{events:.0f}/{len(rows)}"]
    flow = next(table for table in tables if table[0][0] == "Patients")
    assert [flow[1][1], flow[2][1]] == [str(len(trial)), "5"]


@pytest.mark.parametrize("family", ["continuous", "binary", "count", "survival"])
def test_a_trial_alone_is_reported_as_such(family, tmp_path):
    trial, _, arguments = studies.frames(family)
    cb.write_report(cb.estimate(cb.load_study(trial, **arguments)), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "No external controls were used." in page
    assert "borrow" not in page.split("All checks")[0]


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
    assert f'data-found="true,true,{size + 2},Report"' in chromium(
        probe, tmp_path / "a", "--window-size=800,1000", "--dump-dom"
    )
    chromium(report, tmp_path / "b", f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 3 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 20
