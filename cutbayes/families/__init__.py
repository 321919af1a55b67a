"""Outcome families. Each is one class, and `FAMILIES` is the only list of them."""

from cutbayes.families.base import Family
from cutbayes.families.binary import Binary
from cutbayes.families.competing import CompetingRisks as CompetingRisks
from cutbayes.families.continuous import Continuous
from cutbayes.families.count import Count
from cutbayes.families.ordinal import Ordinal
from cutbayes.families.survival import Survival

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Continuous, Binary, Count, Survival, Ordinal)
}
