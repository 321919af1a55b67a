"""Command lines that between them use every flag."""

from contextlib import chdir

import pandas as pd

import cutbayes as cb
from cutbayes.cli import main
from tests.release import inputs
from tests.release.snapshots import layout, plain

_DESIGN = "trial.csv registry=registry.csv --arm arm --control placebo --treated drug"
_CONTINUOUS = f"""{_DESIGN} --family continuous --outcome score --subgroup marker
    --covariates age site --categorical site --id id --missing drop --sources sources.toml
    --prevalence a=0.5 b=0.3 c=0.2 --higher-is-better --noise-sd common
    --weights propensity --distortion b=0.2"""
_COUNT = f"""{_DESIGN} --family count --outcome attacks --exposure followed --subgroup marker sex
    --no-higher-is-better --primary 1 0.4 rate_difference --distortion 0.1"""
_SURVIVAL = f"""{_DESIGN} --family survival --outcome died --event 1 --time years --horizon 2
    --estimand survival --subgroup marker --censoring impute --imputations 2
    --primary unadjusted"""
_SAMPLER = "--draws 50 --tune 100 --chains 2 --cores 1 --target-accept 0.85"
_MODEL = "--borrowing shared_shift --power-prior 0.5 --shrinkage --priors vague effect=2"

COMMANDS = {
    "estimate continuous": f"estimate {_CONTINUOUS} --direction identity --lam 4 --random-seed 1",
    "estimate count": f"estimate {_COUNT} --interval cut --fraction 0.5",
    "estimate survival": f"estimate {_SURVIVAL} --interval bootstrap --n-bootstrap 50 "
    "--random-seed 2",
    "fit continuous": f"fit {_CONTINUOUS} {_MODEL} {_SAMPLER} --random-seed 1 --progressbar",
    "fit count": f"fit {_COUNT} {_SAMPLER} --random-seed 2 --no-progressbar",
    "fit survival": f"fit {_SURVIVAL} {_SAMPLER} --random-seed 3",
    "demo": f"demo {_MODEL} {_SAMPLER} --random-seed 4 --progressbar --no-progressbar",
}


def outcome_of(name, folder):
    """The files that a command writes, and their numbers if no sampler made them."""
    inputs.THREE_ARMS.to_csv(folder / "trial.csv", index=False)
    inputs.REGISTRY.to_csv(folder / "registry.csv", index=False)
    (folder / "sources.toml").write_text("[registry]\nwhere = { sex = 'F' }\n")
    out = folder / "out"
    out.mkdir()
    (out / "summary.csv").write_text("an earlier result")
    with chdir(folder):
        assert main([*COMMANDS[name].split(), "--out", "out", "--overwrite"]) == 0
    found = {"files": {path.name: True for path in out.iterdir()}}
    summary = pd.read_csv(out / "summary.csv")
    if name.startswith("estimate"):
        return plain(found | {"summary": summary})
    fit = cb.load_fit(out / "fit.nc")
    settings = dict(fit.settings)
    if "--noise-sd" not in COMMANDS[name]:
        settings.pop("noise_sd", None)  # its default is free to change
    return plain(found | {"summary": layout(summary), "settings": settings, "counts": fit.counts()})
