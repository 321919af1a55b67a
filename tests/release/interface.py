"""The signatures of the public names, and the command line's flags."""

import inspect
import io
import re
from contextlib import redirect_stdout, suppress
from functools import reduce

import cutbayes as cb
from cutbayes.cli import main

_RESULT = ("summary", "checks", "counts", "distortions", "residual_bias", "balance", "overlap")
_METHODS = {
    "CutFit": (*_RESULT, "borrowed", "contrasts", "save"),
    "Estimate": (*_RESULT, "borrowed"),
    "Priors": ("vague", "paper", "scaled"),
    "Scenario": ("draw",),
}
# Users do not construct these.
_MADE_BY_CUTBAYES = (
    "CutFit",
    "Estimate",
    "Study",
    "CutBayesError",
    "InputError",
    "CutBayesWarning",
)
_FREE_DEFAULTS = {(f, name) for f in ("fit", "build_models") for name in ("noise_sd", "borrowing")}


def callables():
    names = [f"{owner}.{name}" for owner, methods in _METHODS.items() for name in methods]
    for name in cb.__all__:
        if inspect.ismodule(module := getattr(cb, name)):
            names += [f"{name}.{member}" for member in module.__all__]
        elif name not in _MADE_BY_CUTBAYES:
            names.append(name)
    return sorted(names)


def parameters(name):
    """Each argument's name, kind and default, in order."""
    function = reduce(getattr, name.split("."), cb)
    return [
        [p.name, p.kind.name, _default(name, p)]
        for p in inspect.signature(function).parameters.values()
    ]


def _default(function, parameter):
    if parameter.default is parameter.empty:
        return "required"
    return "free" if (function, parameter.name) in _FREE_DEFAULTS else repr(parameter.default)


def flags(command):
    with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][a-z-]*[a-z]", printed.getvalue())))
