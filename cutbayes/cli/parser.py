"""The command's flags, made from the signatures and docstrings of the functions that it calls.

A flag that is left out is not passed on, so it takes the function's default.
"""

import argparse
import inspect
import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from datetime import timedelta
from types import NoneType
from typing import Any, Literal, NamedTuple, get_args, get_origin

import cutbayes as cb
from cutbayes.arguments import choice
from cutbayes.errors import InputError
from cutbayes.model.measures import MEASURES

DEFAULT_FOLDERS = {"fit": "cutbayes-results", "run": "cutbayes-results", "demo": "cutbayes-demo"}
_COMMANDS = {
    "fit": "Sample the posterior of the subgroup effects.",
    "estimate": "Estimate the subgroup effects at once, without sampling.",
    "demo": "Fit the built-in synthetic glioblastoma trial.",
    "run": "Carry out a prespecified analysis.",
}
_EXAMPLE = """example:
  cutbayes {0} trial.csv registry.csv --outcome response --family binary \\
      --arm arm --control Placebo --subgroup mgmt kps --covariates age sex --out results"""


def parse(argv: Sequence[str]) -> dict[str, Any]:
    parser = argparse.ArgumentParser(
        prog="cutbayes",
        description="Subgroup effects that agree with a trial's overall effect, from the trial "
        "alone or with external controls.",
        epilog="Exit status: 0 with a result; 1 with a result whose check failed; 2 for bad input; "
        "130 on Ctrl-C.",
    )
    parser.add_argument("--version", action="version", version=f"cutbayes {cb.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    lists: list[str] = []
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=_EXAMPLE.format(name) if name in ("fit", "estimate") else None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        if name in argv[:1]:  # the flags of another command would import PyMC for nothing
            lists = _add_arguments(command, name)
    options = vars(parser.parse_args(list(_joined_to_flags(argv, lists))))
    for name in options.keys() & _FORMS:
        options[name] = _FORMS[name].read(_flag(name), options[name])
    return options


def _add_arguments(parser: argparse.ArgumentParser, command: str) -> list[str]:
    """Returns the flags that take several words."""
    lists = []
    if command == "run":
        parser.add_argument("plan", metavar="PLAN", help="a TOML file; result.plan() writes one")
        parser.add_argument("--progressbar", action=argparse.BooleanOptionalAction)
    if command in ("fit", "estimate"):
        add = parser.add_argument
        add("trial", metavar="TRIAL", help="CSV, TSV, Excel, Parquet, R, SAS, Stata or SPSS file")
        external = add("external", metavar="EXTERNAL", nargs="+", help="if any: [NAME=]FILE")
        external.required = False  # with nargs="*", a file after a flag would be refused
        add("--sources", metavar="FILE", help="TOML, with Source's options for 'trial' or a NAME")
        add("--aggregates", metavar="NAME", nargs="+", action="extend", help="published tables")
        lists += ["--aggregates", *_add_flags(parser.add_argument_group("data"), cb.load_study)]
    output = parser.add_argument_group("output").add_argument
    if command != "run":
        function = cb.estimate if command == "estimate" else cb.fit
        lists += _add_flags(parser.add_argument_group("analysis"), function)
        output("--measure", help=f"{', '.join(MEASURES)}. The first is the default")
        output("--threshold", type=float, help="a margin, as a value of the measure")
        output("--ci-prob", type=float, metavar="N", help="the intervals' level (default: 0.95)")
        output("--word", action="store_true", help="also write the report as a Word file")
    default = f"a new {DEFAULT_FOLDERS[command]}" if command in DEFAULT_FOLDERS else "none"
    output("--out", metavar="DIR", help=f"folder for the results (default: {default})")
    output("--overwrite", action="store_true", help="replace earlier results in that folder")
    return lists


def _add_flags(group: Any, function: Callable[..., Any]) -> list[str]:
    lists, helps = [], _helps(function)
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is not parameter.KEYWORD_ONLY or name == "estimator":  # which is code
            continue
        flag, kinds = _flag(name), _kinds(parameter.annotation)
        how: dict[str, Any] = {"metavar": "VALUE"}
        if name in _FORMS:
            how = {"nargs": _FORMS[name].nargs, "action": "extend", "metavar": _FORMS[name].usage}
        elif kinds == {bool}:
            how = {"action": argparse.BooleanOptionalAction}
        elif kinds & {Sequence, object} and parameter.default is not parameter.empty:
            how |= {"nargs": "+", "action": "extend"}
        elif str not in kinds and kinds & {int, float}:
            how = {"type": float if float in kinds else int, "metavar": "N"}
        is_required = parameter.default is parameter.empty
        text = helps.get(name, "")
        if not is_required and parameter.default not in (None, ()):
            text += f" Default: {parameter.default}."
        group.add_argument(flag, required=is_required, help=text.replace("%", "%%"), **how)
        if False in kinds:
            group.add_argument(
                f"--no-{flag[2:]}", dest=name, action="store_false", help=f"{name}=False"
            )
        if how.get("nargs", 1) != 1:
            lists.append(flag)
    return lists


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _kinds(annotation: Any) -> set[object]:
    """The types that an annotation allows. False stands for itself."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return {False if part is False else type(part) for part in parts}
    if "Union" in str(origin):
        return set().union(*map(_kinds, parts)) - {NoneType}
    return {origin or annotation}


def _helps(function: Callable[..., Any]) -> dict[str, str]:
    """Each parameter's choices and description."""
    entries = r"(?m)^([\w, ]+?)(?: : (.*))?\n((?: {4}.*\n)*)"
    helps: dict[str, str] = {}
    for names, kind, text in re.findall(entries, f"{inspect.getdoc(function)}\n"):
        choices = f"{kind.removesuffix(', optional')}. " if '"' in kind else ""
        helps |= dict.fromkeys(names.split(", "), choices + " ".join(text.replace("`", "").split()))
    return helps


def _joined_to_flags(words: Sequence[str], lists: Sequence[str]) -> Iterator[str]:
    """Write each word of a list as --flag=word, so that a file may follow the list."""
    flag, first = "", True
    for word, following in zip(words, [*words[1:], "--"], strict=False):
        if word.startswith("--") or word == "-h":
            flag, first = word if word in lists else "", True
            may_be_bare = word[2:] in _FORMS and _FORMS[word[2:]].nargs == "*"
            if flag and may_be_bare and _names_a_file(following):
                flag = ""
                yield f"{word}="
            elif not flag or following.startswith("--"):
                yield word
        elif flag and (first or not _names_a_file(word)):
            first = False
            yield f"{flag}={word}"
        else:
            flag = ""
            yield word


def _names_a_file(word: str) -> bool:
    """As FILE or as NAME=FILE."""
    paths = (os.path.expanduser(path) for path in (word, word.partition("=")[2]))
    return any(os.path.exists(path) and not os.path.isdir(path) for path in paths)


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def _texts(flag: str, words: Sequence[str], last: bool = False) -> dict[str, str]:
    """LABEL=VALUE. The label may hold an equals sign if `last`, and otherwise the value may."""
    pairs = {}
    for word in words:
        label, equals, value = word.rpartition("=") if last else word.partition("=")
        if not equals or label in pairs:
            raise InputError(f"{flag} takes LABEL=VALUE, once for each label, not {word!r}.")
        pairs[label] = value
    return pairs


def _numbers(flag: str, words: Sequence[str]) -> dict[str, float]:
    return {label: _number(flag, text) for label, text in _texts(flag, words, last=True).items()}


def _cuts(flag: str, words: Sequence[str]) -> dict[str, list[float]]:
    limits = _texts(flag, words, last=True).items()
    return {name: [_number(flag, text) for text in texts.split(",")] for name, texts in limits}


def _horizon(flag: str, words: Sequence[str]) -> float | timedelta:
    text = words[-1]
    if span := re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?(d|days?|w|weeks?)", text.lower()):
        return timedelta(days=float(span[1]) * (7 if span[2].startswith("w") else 1))
    return _number(f"{flag}, unless it is a duration such as 365d or 52w,", text)


def _distortion(flag: str, words: Sequence[str]) -> object:
    for_all = len(words) == 1 and "=" not in words[0]
    return _number(flag, words[0]) if for_all else _numbers(flag, words)


def _name_or_number(flag: str, words: Sequence[str]) -> object:
    return words[-1] if words[-1].isidentifier() else _number(flag, words[-1])


def _primary(flag: str, words: Sequence[str]) -> object:
    if len(words) != 3:
        return " ".join(words)
    return cb.Primary(_number(flag, words[0]), _number(flag, words[1]), estimand=words[2])


def _priors(flag: str, words: Sequence[str]) -> object:
    from cutbayes.model.specification import NAMED_PRIORS

    name, *rest = ["default", *words] if "=" in words[0] else words
    known = [field.name for field in fields(cb.Priors) if field.type is float]
    scales: dict[str, Any] = {
        choice(flag, key, known): v for key, v in _numbers(flag, rest).items()
    }
    return replace(NAMED_PRIORS[choice(flag, name, NAMED_PRIORS)], **scales)


class _Form(NamedTuple):
    """How an argument that is no plain value is typed."""

    usage: str
    read: Callable[[str, Sequence[str]], object]
    nargs: str | int = "+"


_FORMS = {
    "cuts": _Form("COLUMN=A,B", _cuts),
    "labels": _Form("COLUMN=WORDS", _texts),
    "prevalence": _Form("LABEL=SHARE", _numbers),
    "horizon": _Form("TIME|365d|52w", _horizon, 1),
    "distortion": _Form("VALUE|LABEL=VALUE", _distortion),
    "direction": _Form("NAME", _name_or_number, 1),
    "noise_sd": _Form("NAME|VALUE", _name_or_number, 1),
    "primary": _Form("NAME|ESTIMATE SE ESTIMAND", _primary),
    "priors": _Form("default|vague|paper|NAME=SCALE", _priors),
    "shrinkage": _Form("horseshoe", lambda _, words: " ".join(words) or True, "*"),
}
