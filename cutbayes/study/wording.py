"""`labels=`: the words that plots and reports use for columns, levels and arms."""

from collections.abc import Mapping

from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.io.table import text_of
from cutbayes.study.model import Study
from cutbayes.study.roles import Roles


def resolved_labels(labels: object, study: Study, roles: Roles) -> dict[str, str]:
    """Keyed as the study names things. The user names a column, or "column: value"."""
    if not isinstance(labels, Mapping | None):
        raise InputError("labels must look like {'nodes': 'Nodal status', 'sex: 0': 'Male'}.")
    given = {text_of(key): str(words) for key, words in (labels or {}).items()}
    arm, prefix = text_of(roles.arm), "" if study.as_factors else f"{study.grouped_by}: "
    names = {text_of(name): text_of(name) for name in (*roles.columns, *study.sources)}
    names |= {prefix + row: row for row in study.subgroups}
    names |= {f"{arm}: {name.removeprefix(f'{arm}=')}": f"arm {name}" for name in study.arms}
    for covariate in study.records.covariates:
        names |= {
            f"{covariate.name}: {v}": f"{covariate.name}: {v}" for v in covariate.levels or ()
        }
    if unknown := [key for key in given if key not in names]:
        warn(
            f"labels names {listing(unknown)}, which the study does not use."
            f"{suggestion(unknown[0], names)}"
        )
    words = {names[key]: text for key, text in given.items() if key in names}
    for name in study.arms:
        if arm in given and name.startswith(f"{arm}="):
            words.setdefault(f"arm {name}", given[arm] + " " + name.removeprefix(f"{arm}="))
    return words
