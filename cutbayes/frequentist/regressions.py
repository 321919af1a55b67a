"""One study's arrays, weights and frequentist fits."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cutbayes.arguments import Array
from cutbayes.frequentist.analysis import Analysis
from cutbayes.frequentist.distortion import Distortions
from cutbayes.frequentist.flexibility import with_shift_over_time, with_source_slopes
from cutbayes.frequentist.method import Method
from cutbayes.frequentist.noise import NoiseSd
from cutbayes.frequentist.published import with_published_means
from cutbayes.frequentist.weights import as_frequencies, weight_rule
from cutbayes.study.compression import compress
from cutbayes.study.model import Study
from cutbayes.study.patients import patients_of


class Regressions:
    def __init__(
        self,
        study: Study,
        weights: str | None = None,
        distortion: tuple[float, ...] | None = None,
        noise_sd: NoiseSd = Method.noise_sd,
        slopes: str = "common",
        shift_over_time: bool = False,
    ) -> None:
        self.study = study
        self.noise_sd = noise_sd
        patients, self.terms = patients_of(study)
        self.model_terms = self.terms
        if slopes == "by_source":
            patients, self.model_terms = with_source_slopes(patients, self.terms, study.sources)
        if shift_over_time:
            patients = with_shift_over_time(patients)
        self.trial, self.trial_terms = patients_of(study, external=False)
        if distortion is not None:
            patients = replace(patients, distortion=np.array(distortion))
        patients = with_published_means(patients, self.trial)
        self.analysis = Analysis(patients, weight_rule(study, weights), self.trial)

    @property
    def weights(self) -> Array:
        return self.analysis.weighting.values

    @cached_property
    def distortions(self) -> Distortions:
        patients = self.analysis.patients
        if not patients.family.linear or patients.levels:
            return self.analysis.distortions(self.noise_sd)
        if self.analysis.rule is not None:
            patients = as_frequencies(patients, self.weights)
        return Distortions(compress(patients), self.noise_sd)
