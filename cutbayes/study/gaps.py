"""`missing="keep"`: indicators that stand in for missing covariates."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from scipy.linalg import orth

from cutbayes.arguments import Array
from cutbayes.errors import listing, warn
from cutbayes.study.model import Gaps, Records


def indicators(
    records: Records, absent: Mapping[str, Array], sources: Sequence[str], subgroups: Sequence[str]
) -> tuple[Gaps, ...]:
    """For each incomplete covariate, an indicator per source and subgroup.

    Patients who lack a value differ from the rest by an amount that depends on their subgroup and
    source. One coefficient for them all would leave a bias that harmonization cannot remove.
    """
    names = [name for name, rows in absent.items() if rows.any()]
    if not names:
        return ()
    if records.overlapping:
        return _by_factor(records, {name: absent[name] for name in names}, sources)
    cell = records.source * len(subgroups) + records.factors[0].values
    labels = [f"{source}, {subgroup}" for source in sources for subgroup in subgroups]
    codes = {name: np.where(absent[name], cell + 1, 0) for name in names}
    unadjusted: dict[str, list[str]] = {}
    for code in np.unique(cell):
        members = np.flatnonzero(cell == code)
        arms = records.arm[members] == np.unique(records.arm[members])[:, None]
        design = arms.astype(float)
        for name in names:
            rows = absent[name][members]
            if not rows.any():
                continue
            if _adds_to(design, rows):
                design = np.vstack([design, rows])
                continue
            # An indicator that repeats the arm, or those before it, has no coefficient of its own.
            codes[name][members] = 0
            if not _adds_to(arms, rows):
                unadjusted.setdefault(name, []).append(labels[code])
    for name, cells in unadjusted.items():
        warn(
            f"{name!r} is missing for a whole arm or source in {listing(cells)}. Those patients "
            "are not adjusted for it, which can bias that subgroup. Consider leaving it out."
        )
    return tuple(Gaps(f"{name} missing", codes[name], ("no", *labels), name) for name in names)


def _by_factor(
    records: Records, absent: Mapping[str, Array], sources: Sequence[str]
) -> tuple[Gaps, ...]:
    """The same for each level of each factor, where that adds to the source's other terms."""
    levels = np.vstack([factor.indicators for factor in records.factors])
    design = np.vstack([levels * (records.arm == arm) for arm in np.unique(records.arm)])
    found = []
    bases = [
        orth(design[:, records.source == code].T.astype(float)) for code in range(len(sources))
    ]
    for (name, rows), factor in product(absent.items(), records.factors):
        cells = list(product(sources, factor.levels or ()))
        nearest = factor.indicators.argmax(axis=0)
        codes = rows * (1 + records.source * len(factor.levels or ()) + nearest)
        for code in np.unique(codes[rows]):
            source = sources.index(cells[code - 1][0])
            term = codes[records.source == source] == code
            rest = term - bases[source] @ (term @ bases[source])
            if (length := np.linalg.norm(rest)) > 1e-6:
                bases[source] = np.column_stack([bases[source], rest / length])
            else:
                codes[codes == code] = 0
        labels = (f"{source}, {factor.name}: {level}" for source, level in cells)
        found.append(Gaps(f"{name} missing, by {factor.name}", codes, ("no", *labels), name))
    return tuple(found)


def _adds_to(design: Array, term: Array) -> bool:
    terms = np.vstack([design, term]).astype(float)
    return bool(np.linalg.matrix_rank(terms @ terms.T) == len(terms))
