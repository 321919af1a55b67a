"""The report's findings, in plain words."""

import re

import xarray as xr

from cutbayes.labels import OVERALL
from cutbayes.model.measures import MEASURES
from cutbayes.reporting.effects import EffectTable, borrows
from cutbayes.results.base import Result
from cutbayes.results.estimate import Estimate
from cutbayes.results.words import Words

MOST_NAMED = 6
# The checks' messages are written for the person at the keyboard.
_FOR_READERS = {
    r"(^|(?<=\. ))Analyst 1": "The overall model",
    r"(^|(?<=\. ))Analyst 2": "The subgroup model",
    "Analyst 1": "the overall model",
    "Analyst 2": "the subgroup model",
    r"See \w+\(\), and report": "Report",
    r" See (\w+\(\)|sensitivity\.\w+)( and sensitivity\.\w+)?\.": "",
    r"sensitivity\.prior_path": "wider and narrower priors",
}
_ALONG = {
    "fraction": (
        "At 1 the subgroups average to the trial's overall effect, which is the result. At 0 the "
        "external controls are used without that correction."
    ),
    "power_prior": "At 0 the external controls are ignored, and at 1 they count in full.",
    "prior_scale": "The priors are narrower to the left of 1, and wider to its right.",
    "hazard_factor": "At 1, censored patients go on to fare as those still followed did.",
}


def plain(message: str, words: Words) -> str:
    for pattern, replacement in _FOR_READERS.items():
        message = re.sub(pattern, replacement, message)
    return re.sub(
        r"(?<![\w=\[])'([^']+?)( \((?:control|treated)\))?'",
        lambda found: f"'{words(found[1])}{found[2] or ''}'",
        message,
    )


def findings(result: Result, effects: EffectTable) -> list[str]:
    """Paragraphs on the overall effect, the subgroups, and what they rest on."""
    words = effects.words
    origin = (
        "Harmonization was partial, so the external controls still influence this figure."
        if isinstance(result, Estimate) and not result.method.is_full
        else "This figure comes from the randomized trial alone."
    )
    kind = "confidence" if isinstance(result, Estimate) else "credible"
    what = words.comparison(effects.measure) + "," * MEASURES[effects.measure].compares
    overall = (
        f"Overall, the {what} is {effects.text(next(iter(effects.tables)), OVERALL)}. Ranges in "
        f"brackets are {effects.ci_prob * 100:g}% {kind} intervals. {origin}"
    )
    if not MEASURES[effects.measure].compares:
        return [overall, _basis(result)]
    caution = (
        f"That one subgroup's interval excludes {MEASURES[effects.measure].null:g} and another's "
        "does not is no proof that they differ, and no allowance is made for looking at several."
    )
    return [overall, _subgroups(effects), _interactions(effects), f"{caution} {_basis(result)}"]


def _subgroups(effects: EffectTable) -> str:
    (title, table), *_ = effects.tables.items()
    rows, null, sentences = table.drop(index=OVERALL), MEASURES[effects.measure].null, []
    sides = {"below": rows["upper"] < null, "above": rows["lower"] > null}
    meanings = [f" ({side})" for side in effects.words.sides(effects.measure)] or ["", ""]
    for (side, chosen), meaning in zip(sides.items(), meanings, strict=True):
        names = [
            f"“{effects.words(row)}”, {effects.text(title, row)}" for row in rows.index[chosen]
        ]
        if names:
            more = f"; and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
            sentences.append(
                f"The interval lies wholly {side} {null:g}{meaning} in {len(names)} of "
                f"{len(rows)} subgroups: {'; '.join(names[:MOST_NAMED])}{more}."
            )
    if unclear := int((~sides["below"] & ~sides["above"]).sum()):
        which = f"the other {'one' if unclear == 1 else unclear} it"
        sentences.append(
            f"In {which if sentences else 'every subgroup the interval'} includes {null:g}, so the "
            "data leave the direction of the effect open."
        )
    return " ".join(sentences)


def _interactions(effects: EffectTable) -> str:
    tests = {effects.words(name): p for name, p in effects.p_values.items() if p}
    small = {name: p for name, p in tests.items() if float(p.lstrip("<")) < 0.05}
    listed = [
        f"{name} (p {p.replace('<', '< ') if '<' in p else f'= {p}'})"
        for name, p in (small or tests).items()
    ]
    if not tests:
        return "There are no subgroups to compare."
    if small:
        among = f", of the {len(tests)} factors tested" * (len(tests) > 1)
        return (
            f"A test of interaction suggests that the effect differs by {', '.join(listed)}{among}."
        )
    return (
        f"Tests of interaction show no clear difference in the effect by {', '.join(listed)}. Such "
        "tests often miss a real difference."
    )


def _basis(result: Result) -> str:
    if not borrows(result):
        return "No external controls were used."
    if result.model.lets_rows_depart:
        return (
            "The subgroup figures borrow from external controls, and borrow less where a "
            "subgroup's controls disagree with the trial's more than the other subgroups' do."
        )
    return (
        "The subgroup figures borrow from external controls, and assume that any bias in those "
        "controls is alike in all subgroups."
    )


def gain(result: Result) -> str:
    """How the intervals of the differences compare with the trial's own."""
    sentence = (
        "The table gives the number of further trial controls that would narrow each subgroup's "
        "interval as much as the external controls did."
    )
    if "trial_only" not in result.analyses:
        return sentence
    ours, own = (result.summary(name).drop(OVERALL) for name in (result.analyses[0], "trial_only"))
    ratio = (ours["upper"] - ours["lower"]) / (own["upper"] - own["lower"])
    return (
        f"With the external controls, the intervals of the {Words(result.about).measure()} are "
        f"{ratio.min():.0%} to {ratio.max():.0%} as wide as the trial's own. {sentence}"
    )


def explanation(data: xr.Dataset) -> str:
    """How to read a sensitivity analysis."""
    if "tipping_point" not in data:
        return next((text for dim, text in _ALONG.items() if dim in data.dims), "")
    return (
        "That is the nearest tipping point: the extra bias, in one subgroup's external controls, "
        "that would change its conclusion. The data cannot rule out one that lies inside its "
        "subgroup's grey interval."
    ) + " These are straight-line approximations." * (not data.attrs["refit"])
