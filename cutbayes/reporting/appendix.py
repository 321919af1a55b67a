"""A report's appendix, for the analyst: the checks, and all that would repeat the analysis."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from cutbayes.errors import CutBayesError
from cutbayes.reporting.document import Block, Grid, Heading, Paragraph
from cutbayes.reporting.tables import numbers
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.results.notes import needing_attention
from cutbayes.results.summaries import View
from cutbayes.results.words import Words, capitalized

_STATUSES = {"info": "for information", "warn": "caution", "fail": "failed", "not_run": "not run"}
_MODELS = {"1": "overall", "2": "subgroup"}
# Settings that act only with external controls, and the study's that quote values of the data.
_OF_BORROWING = ("borrowing", "slopes", "shift_over_time", "power_prior", "weights_fingerprint")
_QUOTING = ("event", "no_event", "competing", "labels")


def appendix(result: Result, view: View, suffix: str) -> Iterator[Block]:
    yield Heading(f"Checks{suffix}", 2)
    rows = [
        [name.replace("_", " "), _STATUSES.get(status, status), _plain(message, result.words)]
        for name, status, message in result.reported_checks[["status", "message"]].itertuples()
    ]
    yield Grid(["Check", "Status", "Finding"], rows, text_columns=3, name="checks")
    for name in needing_attention(result.checks()).index if result.about.is_known else ():
        with suppress(CutBayesError):  # a fit from the first release lacks some tables
            yield from _evidence(result, name)
    yield Heading(f"To repeat this analysis{suffix}", 2)
    if not isinstance(result, Estimate):
        yield from _priors(result)
    if "runs" in result.tables:
        rows = [
            [capitalized(name), f"{run['tune']:,.0f}", f"{run['target_accept']:g}"]
            for name, run in result.tables["runs"].iterrows()
        ]
        yield Grid(["Sampled model", "Tuning steps", "Target acceptance"], rows, name="runs")
    yield Paragraph("Fingerprints are SHA-256 digests of the cleaned data.", "caption")
    yield Grid(["Item", "Value"], list(_provenance(result, view)), text_columns=2)


def _plain(message: str, words: Words) -> str:
    """With the report's names for the models, the rows and the columns."""
    message = re.sub(r"Analyst ([12])", lambda found: f"the {_MODELS[found[1]]} model", message)
    message = re.sub(r"(^|\. )the ", r"\1The ", message)
    quoted = r"(?<![\w=\[])'([^']+?)( \((?:control|treated)\))?'"
    return re.sub(quoted, lambda found: f"'{words(found[1])}{found[2] or ''}'", message)


def _evidence(result: Result, check: str) -> Iterator[Block]:
    match check:
        case "common_distortion" | "conflict" | "constant_distortion":
            table = result.distortions()
            caption = f"External minus trial controls, on the {result.about.link_scale} scale."
            columns = {"estimate": "Difference", "lower": "95% from", "upper": "to"}
        case "residual_bias":
            table = result.residual_bias()
            caption = f"The bias that may remain in the {result.words.measure()}."
            columns = {"bias": "Bias", "in_sds": "In standard errors"}
        case "overlap" | "covariate_model" if result.about.covariates:
            table = result.balance()
            caption = "External minus trial patients' covariates, in standard deviations."
            columns = {"unweighted": "Unweighted", "weighted": "Weighted"}
        case _:
            return
    yield Paragraph(caption, "caption", f"Behind the {check.replace('_', ' ')} check.")
    yield numbers(table, columns, result.words)


def _priors(result: Result) -> Iterator[Block]:
    """A row for each distinct prior, with the models that have it."""
    if "priors" not in result.tables:
        caption = "The analyst supplied the models and their priors, which are not recorded here."
        yield Paragraph(caption, "caption")
        return
    caption = "The priors are on the regression's own scale."
    if result.has_own_models:
        caption = (
            "The analyst supplied the overall model and the subgroup model, with these priors."
        )
    elif result.borrows and result.model.borrowing == "adaptive":
        caption += " Only that of a departure uses external data."
    elif result.borrows:
        caption += " They use no external data."
    yield Paragraph(caption, "caption")
    table = result.tables["priors"].reset_index()
    table["model"] = table["analyst"].astype(str).map(_MODELS)
    models = table.groupby(["variable", "meaning", "prior"], sort=False)["model"].agg(", ".join)
    rows = [
        [f"{meaning} ({variable})" if meaning else variable, prior, which]
        for (variable, meaning, prior), which in models.items()
    ]
    yield Grid(["Variable", "Prior", "Model"], rows, text_columns=3, name="priors")


def _used_settings(result: Result) -> dict[str, Any]:
    """Without those that did nothing in this analysis."""
    settings, about = result.settings, result.about
    unused = {"cores", "random_seed"}
    if about.is_known and not about.sources:
        unused |= set(_OF_BORROWING) - ({"borrowing"} if result.model.is_papers else set())
    if about.is_known and not about.noise:
        unused.add("noise_sd")
    if result.model.censoring != "impute":
        unused |= {"censoring", "imputations"}
    if isinstance(result, Estimate) and not result.method.is_resampled:
        unused.add("n_bootstrap")
    if not result.model.is_papers:
        unused.add("lam")
    if "runs" in result.tables:  # which has the values that each model took
        unused |= {"tune", "target_accept"}
    return {name: value for name, value in settings.items() if name not in unused}


def _as_arguments(values: Mapping[str, Any]) -> str:
    given = {name: value for name, value in values.items() if value is not None}
    return ", ".join(f"{k}={json.dumps(v, ensure_ascii=False)}" for k, v in given.items())


def _provenance(result: Result, view: View) -> Iterator[tuple[str, str]]:
    if result.about.arguments:
        study = result.about.arguments["study"]
        yield "Study", _as_arguments({k: study[k] for k in study if k not in _QUOTING})
    yield f"Settings of {result.kind}", _as_arguments(_used_settings(result))
    yield "Settings of the report", _as_arguments(view._asdict())
    seed = result.settings.get("random_seed")
    yield "Seed", "none: no step here was random" if seed is None else str(seed)
    yield "Versions", ", ".join(f"{name} {version}" for name, version in result.versions.items())
    for name, digest in result.about.fingerprints.items():
        yield f"Fingerprint of {name}", digest
