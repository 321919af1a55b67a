"""What the checks look at: a finished analysis, before it is reduced to a result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from cutbayes.arguments import Array
from cutbayes.configs import Config, FitConfig
from cutbayes.frequentist.intervals import Estimates
from cutbayes.frequentist.regressions import Regressions
from cutbayes.model.approximation import Mode

if TYPE_CHECKING:
    from cutbayes.cut.runs import Cut


@dataclass(frozen=True, eq=False)
class Evidence:
    """`sd` and `bias` are of the subgroup effects, in the study's order."""

    config: Config
    regressions: Regressions | None = None  # None without a study
    sd: Array | None = None
    bias: Array | None = None  # that the estimated common distortion leaves
    cuts: Sequence["Cut"] = ()  # one, or one for each imputation
    modes: tuple[Mode | None, Mode] | None = None  # of the built-in analysts
    harmonized: Estimates | None = None

    @property
    def borrows(self) -> bool:
        return not isinstance(self.config, FitConfig) or self.config.power_prior > 0
