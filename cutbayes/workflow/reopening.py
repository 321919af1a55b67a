"""`load_fit`: open a saved fit."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cutbayes import storage
from cutbayes.configs import FitConfig, weights_fingerprint
from cutbayes.errors import InputError, listing
from cutbayes.files import PathLike
from cutbayes.results.base import describe
from cutbayes.results.posterior import CutFit
from cutbayes.results.saving import cut_fit
from cutbayes.study.model import Study
from cutbayes.study.validation import require_study

if TYPE_CHECKING:
    from cutbayes.modular.result import ModularFit


def load_fit(path: PathLike, *, study: Study | None = None) -> "CutFit | ModularFit":
    """Open a file written by `CutFit.save` or `ModularFit.save`.

    Parameters
    ----------
    path : path
    study : Study, optional
        The study that was fitted. The file holds no patients, so analyses that refit need it. It
        is refused unless its fingerprints match.
    """
    version, metadata, groups = storage.read(path)
    if metadata.get("kind") == "modular":
        from cutbayes.modular.result import from_stored

        if study is not None:
            raise InputError(f"{path} holds a result of modular.sample, which has no study.")
        return from_stored(path, metadata, groups)
    fit = cut_fit(path, version, metadata, groups)
    if study is None:
        return fit
    if fit.about is None:
        raise InputError(
            f"{path} was made without a study, so there is nothing to compare study= with."
        )
    now, then = describe(require_study(study)), fit.about
    prints = now["fingerprints"], then["fingerprints"]
    differences = [
        f"the data of {name}"
        for name in prints[0] | prints[1]
        if prints[0].get(name) != prints[1].get(name)
    ]
    differences += [
        f"the {key}"
        for key in ("family", "effect_label", "covariates", "sources")
        if now.get(key) != then.get(key)
    ]
    if set(study.subgroups) != set(fit.subgroups):
        differences.append("the subgroups")
    elif not np.allclose(study.prevalence[list(fit.subgroups)], fit.prevalence, rtol=0, atol=1e-6):
        differences.append("the prevalence")
    if isinstance(config := fit.config, FitConfig) and config.weights_fingerprint not in (
        None,
        weights_fingerprint(study, config.weights),
    ):
        differences.append("the weights")
    if differences:
        raise InputError(
            f"This is not the study that {path} was fitted to: its fingerprint differs in "
            f"{listing(differences)}. Load the same files with the same arguments."
        )
    return replace(fit, study=study)
