"""A result's arguments as the text of a plan."""

from dataclasses import fields
from typing import TYPE_CHECKING

import tomli_w

from cutbayes.configs import Config, EstimateConfig, StudyConfig
from cutbayes.errors import InputError

if TYPE_CHECKING:
    from cutbayes.results.base import About

_HEADER = (
    "# A relative path stands for a data frame: save it under that name, beside this plan.\n\n"
)


def plan_of(config: Config, about: "About | None") -> str:
    if not isinstance(config, StudyConfig) or (
        isinstance(config, EstimateConfig) and config.estimator
    ):
        raise InputError("A plan holds no code, so it cannot repeat your own model or estimator.")
    if about is None or not (arguments := about.get("arguments")):
        raise InputError(
            "A plan names files, and this result does not know any. That needs a study from "
            "load_study, and a fit saved by this release or a later one."
        )
    unused = ("weights_fingerprint", "cores")
    names = [field.name for field in fields(config) if field.name not in unused]
    settings = {name: value for name in names if (value := config.settings[name]) is not None}
    plan = {key: part for key, part in arguments.items() if part}
    plan |= {"analyses": {"main": {"method": config.kind, **settings}}}
    return _HEADER + tomli_w.dumps(plan | {"fingerprints": about["fingerprints"]})
