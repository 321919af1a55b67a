"""The command line's flags. One that is left out takes the Python function's default."""

import argparse
import os
import re
import sys
from collections.abc import Iterable
from datetime import timedelta
from typing import Any

from cutbayes.version import __version__

_EXAMPLE = """example:
  cutbayes {0} trial.csv registry.csv --outcome response --family binary \\
      --arm arm --control Placebo --subgroup mgmt kps --covariates age sex --out results"""


class _Parser(argparse.ArgumentParser):
    """`--time` takes one column or two, and an input file may still follow the first."""

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:
        words = list(sys.argv[1:] if args is None else args)
        for flag in {"--time", "--exposure"}.intersection(words):
            at = words.index(flag)
            if any(map(_names_a_file, words[at + 2 : at + 3])):
                words[at : at + 2] = [f"{flag}={words[at + 1]}"]
        return super().parse_known_args(words, namespace)


def _names_a_file(word: str) -> bool:
    """As FILE or as NAME=FILE."""
    paths = (os.path.expanduser(path) for path in (word, word.partition("=")[2]))
    return any(os.path.exists(path) and not os.path.isdir(path) for path in paths)


def _horizon(text: str) -> float | timedelta:
    if span := re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?(d|days?|w|weeks?)", text.lower()):
        return timedelta(days=float(span[1]) * (7 if span[2].startswith("w") else 1))
    try:
        return float(text)
    except ValueError:
        message = f"{text!r} is neither a number nor a duration such as 365d or 52w"
        raise argparse.ArgumentTypeError(message) from None


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cutbayes",
        description=(
            "Subgroup effects that borrow external controls and keep the trial's own overall "
            "effect."
        ),
        epilog=(
            "Exit status: 0 with a result, even if a check warns or fails; 2 for bad input; 130 "
            "on Ctrl-C."
        ),
    )
    parser.add_argument("--version", action="version", version=f"cutbayes {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )

    fit = command(
        "fit", "Sample the cut posterior of the subgroup effects.", _EXAMPLE.format("fit")
    )
    estimate = command(
        "estimate", "Harmonized estimates at once, without sampling.", _EXAMPLE.format("estimate")
    )
    demo = command("demo", "Fit the built-in synthetic glioblastoma trial.", None)
    run = command("run", "Carry out a prespecified analysis.", None)
    run.add_argument("plan", metavar="PLAN", help="a TOML file; result.plan() writes one")
    run.add_argument("--progressbar", action=argparse.BooleanOptionalAction, help="show progress")
    for own in (fit, estimate):
        _data_flags(own)
        _shared_flags(own.add_argument_group("analysis"))
    _estimate_flags(estimate.add_argument_group("harmonization"))
    for own in (fit, demo):
        _model_flags(own.add_argument_group("model"))
        _sampler_flags(own.add_argument_group("sampler"))
    for own, default in (
        (fit, "a new cutbayes-results"),
        (estimate, "write nothing"),
        (demo, "a new cutbayes-demo"),
        (run, "a new cutbayes-results"),
    ):
        add = own.add_argument_group("output").add_argument
        if own is not run:
            add("--random-seed", "--seed", type=int, metavar="N", help="makes the run repeatable")
            add("--measure", help="difference (default); for a fit, ratio, hazard_ratio and more")
            add("--word", action="store_true", help="also write the report as a Word file")
        add(
            "--out",
            metavar="DIR",
            help=f"folder for the summary, plot and report (default: {default})",
        )
        add("--overwrite", action="store_true", help="replace earlier results in that folder")
    return parser


def _data_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "trial", metavar="TRIAL", help="CSV, TSV, Excel, Parquet, R, SAS, Stata or SPSS file"
    )
    external = parser.add_argument(
        "external", metavar="EXTERNAL", nargs="+", help="external controls, if any: [NAME=]FILE"
    )
    external.required = False  # with nargs="*", a file after a flag would be refused
    add = parser.add_argument_group("data").add_argument
    many: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add("--outcome", required=True, metavar="COLUMN", help="for survival, the status column")
    add("--family", required=True, help="continuous, binary, count or survival")
    add("--arm", required=True, metavar="COLUMN", help="the column of treatment arms")
    add("--control", required=True, metavar="LABEL", help="the control arm; it is never guessed")
    add("--treated", metavar="LABEL", help="the arms to compare (default: all)", **many)
    for name in ("smooth", "strata", "competing", "no-event"):
        add(f"--{name}", **many)
    add("--subgroup", metavar="COLUMN", help="one column, or several to cross", **many)
    add("--factors", metavar="COLUMN", help="or columns whose subgroups overlap", **many)
    add("--cuts", metavar="COLUMN=A,B", help="groups a numeric subgroup or factor", **many)
    add("--labels", metavar="COLUMN=WORDS", help="for the plot and the report", **many)
    add("--time-unit", metavar="WORD", help="the same for time, such as years")
    add("--covariates", metavar="COLUMN", help="baseline columns to adjust for", **many)
    add(
        "--categorical",
        metavar="COLUMN",
        help="covariates whose numbers are category codes",
        **many,
    )
    add("--splines", metavar="COLUMN", help="covariates that enter as cubic splines", **many)
    add("--entry", metavar="COLUMN", help="survival: the time from which a patient was observed")
    add("--event", metavar="VALUE", help="what means an event; CDISC's CNSR uses 0", **many)
    add("--time", nargs="+", metavar="COLUMN", help="survival: follow-up time, or START END dates")
    add(
        "--horizon",
        type=_horizon,
        metavar="TIME",
        help="survival: when the arms are compared, in the unit of --time, or as 365d or 52w",
    )
    add("--estimand", help="survival: 'survival' (default) or 'rmst'")
    add("--exposure", nargs="+", metavar="COLUMN", help="count: person-time, or START END dates")
    add(
        "--higher-is-better",
        action=argparse.BooleanOptionalAction,
        help="labels the plot and the report",
    )
    add(
        "--prevalence",
        metavar="LABEL=SHARE",
        help="default: each subgroup's share of the trial",
        **many,
    )
    add("--id", metavar="COLUMN", help="patient identifier; a repeated one is refused")
    add(
        "--missing",
        help="'error' (default), 'drop' incomplete patients, or 'keep' all with an outcome",
    )
    add("--aggregates", metavar="NAME", help="sources that are published tables", **many)
    add(
        "--sources",
        metavar="FILE",
        help="TOML with a table of Source options for 'trial' or a source's name",
    )


def _shared_flags(group: Any) -> None:
    add = group.add_argument
    add("--weights", help="'propensity', 'matching', or a column of the external data")
    add("--primary", help="the overall analysis: stratified (default), adjusted or unadjusted")
    add(
        "--primary-result",
        nargs=3,
        metavar=("ESTIMATE", "SE", "ESTIMAND"),
        help="the protocol's own overall result instead",
    )
    add(
        "--noise-sd",
        help="continuous: varying (fit's default), by_source (estimate's), common, or a number",
    )
    add("--slopes", help="of the covariates: common (default) or by_source")
    add(
        "--shift-over-time",
        action="store_true",
        help="survival: a source's shift may differ between periods",
    )
    add(
        "--distortion",
        nargs="+",
        action="extend",
        metavar="LABEL=VALUE",
        help="a known link-scale offset of the external controls, or one VALUE for all",
    )
    add(
        "--censoring",
        help="survival: 'model' the hazard (default), or 'impute' the outcome at the horizon",
    )
    add("--imputations", type=int, metavar="N", help="default: 20")


def _estimate_flags(group: Any) -> None:
    add = group.add_argument
    add("--direction", help="bias (default), variance or identity")
    add("--lam", type=float, help="strength of harmonization (default: inf)")
    add("--fraction", type=float, help="the same on a scale from 0 to 1")
    add("--interval", help="sandwich (default), analytic, cut, parametric_bootstrap or bootstrap")
    add("--n-bootstrap", type=int, metavar="N", help="default: 1000")


def _model_flags(group: Any) -> None:
    add = group.add_argument
    add("--borrowing", help="pooled (default), shared_shift, commensurate or robust")
    add(
        "--power-prior",
        type=float,
        metavar="A",
        help="exponent on the external likelihood, 0 to 1 (default: 1)",
    )
    add("--shrinkage", action="store_true", help="a hierarchical prior across subgroup effects")
    add("--horseshoe", action="store_true", help="shrinkage by a regularized horseshoe")
    add(
        "--priors",
        nargs="+",
        action="extend",
        metavar="SPEC",
        help="default, vague or paper, and any NAME=SCALE such as effect=2",
    )


def _sampler_flags(group: Any) -> None:
    add = group.add_argument
    for name, default in (("draws", 1000), ("tune", 500), ("chains", 4), ("cores", "all")):
        add(f"--{name}", type=int, metavar="N", help=f"default: {default}")
    add("--target-accept", type=float, metavar="P", help="default: 0.8")
    add("--progressbar", action=argparse.BooleanOptionalAction, help="show progress (default)")
