"""Which terms are suspect, and which variables are shared."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pytensor.tensor as pt

from cutbayes.arguments import Array
from cutbayes.compat import Tensor
from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.io.table import as_values
from cutbayes.modular.joint import BATCH_VALUES, Joint, support_of

Names = str | Iterable[str]
PROBES = 60  # random points, twice over every pairing of five sizes of jitter and six of step


class Split:
    """`trusted` and `suspect` are observed variables and potentials. The rest are free variables:
    `shared` is φ, `unshared` is θ, and `links` is the part of φ that the suspect module reads.
    """

    def __init__(
        self, joint: Joint, suspect: Names, shared: Names | None, supplied: Collection[str] = ()
    ) -> None:
        """`supplied` names the free variables that `upstream=` has draws of."""
        data = joint.data
        suspects = _resolved(joint, suspect, "suspect", data, "observed variables and potentials")
        trusted = tuple(name for name in data if name not in suspects)
        if shared is not None:
            common = _resolved(joint, shared, "shared", list(joint.values), "free variables")
        elif not supplied:
            common = joint.ancestors(trusted)
        else:
            common = _among_supplied(joint, trusted, suspects, set(supplied))
        self.trusted, self.suspect = trusted, joint.in_order(suspects)
        self.shared = joint.in_order(common)
        self.unshared = joint.in_order(joint.values.keys() - common)
        self.links = joint.ancestors(suspects, common) & common
        _require_sharing(self)
        _require_fixed_bounds(joint, self)
        if shared is None and trusted:
            _require_informed(joint, self)

    def require_temperable(self, joint: Joint, etas: Iterable[float]) -> None:
        if any(0 < eta < 1 for eta in etas) and (gaps := joint.with_joint_gaps(self.suspect)):
            raise InputError(
                f"{listing(gaps)} is multivariate and has gaps. PyMC gives the observed and the "
                "missing values one density, so a fractional eta would temper both. Use an eta of "
                "0 or 1, or write one variable for the observed part of each pattern of gaps."
            )


def _resolved(joint: Joint, names: Names, argument: str, options: list[str], kind: str) -> set[str]:
    """The model's full names. It calls an outcome with gaps `y_observed`."""
    given = as_values(names)
    if not given or not all(isinstance(name, str) for name in given):
        raise InputError(f"{argument} must be a list of the names of {kind}: {listing(options)}.")
    found = set()
    for name in map(str, given):
        full = joint.model.name_for(name)
        candidates = (name, full, f"{name}_observed", f"{full}_observed")
        if (match := next((c for c in candidates if c in options), None)) is None:
            is_known = name in joint.model.named_vars or full in joint.model.named_vars
            problem = "is not one of them" if is_known else "is not in the model"
            raise InputError(
                f"{argument} names {kind}, and {name!r} {problem}.{suggestion(name, options)} The "
                f"model has {listing(options) or 'none'}."
            )
        found.add(match)
    return found


def _among_supplied(
    joint: Joint, trusted: tuple[str, ...], suspect: set[str], supplied: set[str]
) -> set[str]:
    """Upstream draws may leave out a variable that only the trusted module reads."""
    if not trusted:
        return supplied
    usual = joint.ancestors(trusted)
    if absent := (joint.ancestors(suspect, usual & supplied) & usual) - supplied:
        raise InputError(
            f"upstream has no draws of the shared variable {listing(joint.in_order(absent))}. Add "
            "them, or say with shared= which variables it supplies."
        )
    if unused := supplied - usual:
        warn(
            f"upstream also has draws of {listing(joint.in_order(unused))}, on which no trusted "
            "data depend, so they were drawn afresh. Say with shared= which variables to keep."
        )
    return usual & supplied


def _require_sharing(split: Split) -> None:
    if split.links:
        return
    reason = "every observed variable and potential is suspect"
    if split.shared or split.trusted:
        reason = (
            f"{listing(split.suspect)} depends on none of the other module's variables "
            f"({listing(split.shared) or 'it has none'})"
        )
    raise InputError(
        f"The modules share nothing, so there is no feedback to cut: {reason}. Check suspect=, or "
        "name the shared variables with shared=."
    )


def _require_fixed_bounds(joint: Joint, split: Split) -> None:
    """Otherwise holding a shared variable's unconstrained value would not hold the variable."""
    constrained = joint.model.replace_rvs_by_values([joint.model[name] for name in split.shared])
    for name, graph in zip(split.shared, constrained, strict=True):
        if moving := joint.reads([graph]) - set(split.shared):
            raise InputError(
                f"The bounds of the shared variable {name!r} depend on "
                f"{listing(joint.in_order(moving))}, which must then be shared too."
            )


def _require_informed(joint: Joint, split: Split) -> None:
    """The cut would give its prior to a shared element that only the suspect data inform."""
    observed = [rv.name for rv in joint.model.observed_RVs if rv.name in split.trusted]
    uninformed = np.isin(np.arange(len(joint.density.start)), joint.columns(split.shared))
    # A potential may be data or a prior. With nothing else, one of them at least must be data.
    candidates = [observed] if observed else [[name] for name in split.trusted]
    uninformed &= ~np.all([_informed(joint, terms, split.shared) for terms in candidates], axis=0)
    if not uninformed.any():
        return
    uninformed &= _informed(joint, split.suspect, joint.values)
    if not (names := [name for name in split.shared if uninformed[joint.columns([name])].any()]):
        return
    potentials = [
        name
        for name in split.trusted
        if name not in observed and joint.ancestors([name]).intersection(names)
    ]
    cause = f", unless the potential {listing(potentials)} is data" if potentials else ""
    rest = [name for name in split.shared if name not in names]
    raise InputError(
        f"The suspect data depend on {listing(names)}, or on elements of it, on which no trusted "
        f"data depend{cause}. A cut would leave those at their prior. Name the shared variables: "
        f"shared={rest} lets the suspect data inform all of {listing(names)}, and "
        f"shared={list(split.shared)} none of it. To share a part, write it as two variables."
    )


def _informed(joint: Joint, terms: Sequence[str], among: Collection[str]) -> Array:
    """Which columns of a state the terms depend on, directly or through priors.

    The graph cannot tell, since it reads a whole vector to take one element, or multiply it by 0.
    """
    found = np.zeros(len(joint.density.start), bool)
    graphs = [joint.terms[name] for name in terms]
    for name in reversed(list(joint.values)):  # a variable comes after those that its prior reads
        readers = [graph.ravel() for graph in graphs if name in joint.reads([graph])]
        if not readers or name not in among:
            continue
        columns = joint.columns([name])
        for probes in (1, PROBES):
            left = columns[~found[columns]]
            found[left] = _changes(joint, pt.concatenate(readers), left, probes)
        prior, needed = joint.terms[name], found[columns]
        if needed.any():
            is_by_element = joint.term_shapes[name] == joint.density.shapes[name]
            graphs.append(prior.ravel()[np.flatnonzero(needed)] if is_by_element else prior)
    return found


def _values_of(joint: Joint, name: str) -> Array:
    try:
        return support_of(joint, name)
    except InputError:  # upstream= may supply one that cannot be summed out
        return np.unique(joint.density.start[joint.density.layout[name], None] + [0, 1])


def _changes(joint: Joint, graph: Tensor, columns: Array, probes: int) -> Array:
    """Whether moving each column alone changes the graph's value, at any of some random points."""
    rng, start = np.random.default_rng(0), joint.density.start
    read = joint.reads([graph])
    supports = {name: _values_of(joint, name) for name in joint.discrete if name in read}
    if probes > 1:  # a discrete variable may choose which element is read
        probes += 20 * max(map(len, supports.values()), default=0)
    changed = np.zeros(len(columns) * probes, bool)
    each = max(1, BATCH_VALUES // (2 * joint.width))
    for first in range(0, len(changed), each):
        tried = np.arange(first, min(first + each, len(changed)))
        # Steps of many sizes, for a density that is flat in places, or zero a little way off.
        probe, column = tried % probes, columns[tried // probes]
        jitter = rng.uniform(-0.5, 0.5, (len(tried), len(start)))
        before = start + jitter / 10 ** (probe % 5)[:, None]
        after = before.copy()
        after[tried - first, column] += rng.normal(size=len(tried)) * 4 ** (probe % 6)
        for name, support in supports.items():
            part = joint.density.layout[name]
            is_moved = after[:, part] != before[:, part]
            usual, other = rng.choice(support, (2, *is_moved.shape))
            before[:, part] = usual
            after[:, part] = np.where(is_moved, other, usual)
        (values,) = joint.evaluated([graph], np.vstack([before, after]))
        old, new = np.split(values, 2)
        same = np.isclose(old, new, rtol=1e-11, atol=0, equal_nan=True)
        changed[tried] = ~same.all(axis=1)
    return changed.reshape(-1, probes).any(axis=1)
