"""Which terms are suspect, and which variables are shared."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Self

from cutbayes.errors import InputError, listing, suggestion, warn
from cutbayes.modular.joint import Joint

Names = str | Iterable[str]


@dataclass(frozen=True, eq=False)
class Split:
    """`trusted` and `suspect` are observed variables and potentials. The rest are free variables:
    `shared` is φ, and `own` is θ.
    """

    trusted: tuple[str, ...]
    suspect: tuple[str, ...]
    shared: tuple[str, ...]
    own: tuple[str, ...]

    @classmethod
    def of(
        cls, joint: Joint, suspect: Names, shared: Names | None, supplied: Collection[str] | None
    ) -> Self:
        """`supplied` names the free variables that `upstream=` has draws of."""
        data = [name for name in joint.terms if name not in joint.values]
        doubted = _resolved(joint, suspect, "suspect", data, "observed variables and potentials")
        trusted = tuple(name for name in data if name not in doubted)
        if shared is not None:
            common = _resolved(joint, shared, "shared", list(joint.values), "free variables")
        elif supplied is None:
            common = joint.ancestors(trusted)
        else:
            common = _among_supplied(joint, trusted, doubted, set(supplied))
        own = set(joint.values) - common
        split = cls(trusted, *map(joint.in_order, (doubted, common, own)))
        _require_sharing(joint, split)
        _require_fixed_bounds(joint, split)
        if shared is None and supplied is None:
            _warn_of_potentials(joint, split)
        return split

    def links(self, joint: Joint) -> tuple[str, ...]:
        """The shared variables that the suspect module reads, through which it feeds back."""
        return joint.in_order(_read_by(joint, self.suspect, self.own) & set(self.shared))


def _read_by(joint: Joint, terms: Iterable[str], own: Collection[str]) -> set[str]:
    """What the terms read, directly or through the priors of `own`."""
    found = joint.reads(joint.terms[name] for name in terms)
    while more := joint.reads(joint.terms[name] for name in found if name in own) - found:
        found |= more
    return found


def _resolved(joint: Joint, names: Names, argument: str, options: list[str], kind: str) -> set[str]:
    """The model's full names. It calls an outcome with gaps `y_observed`."""
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not given or not all(isinstance(name, str) for name in given):
        raise InputError(f"{argument} must be a list of the names of {kind}: {listing(options)}.")
    found = set()
    for name in given:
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
    own = set(joint.values) - (usual & supplied)
    if absent := (_read_by(joint, suspect, own) & usual) - supplied:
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


def _require_sharing(joint: Joint, split: Split) -> None:
    if split.links(joint):
        return
    if not split.shared and not split.trusted:
        reason = "every observed variable and potential is suspect"
    else:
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


def _warn_of_potentials(joint: Joint, split: Split) -> None:
    """A potential that is meant as a prior on θ would cut θ off from its own data."""
    potentials = {potential.name for potential in joint.model.potentials}
    observed = [name for name in split.trusted if name not in potentials]
    if observed and (starved := set(split.links(joint)) - joint.ancestors(observed)):
        culprits = [name for name in split.trusted if joint.ancestors([name]) & starved]
        warn(
            f"{listing(joint.in_order(starved))} is shared only because of the potential "
            f"{listing(culprits)}, so a cut keeps the suspect data from informing it. If that "
            "potential is a prior, name the shared variables with shared=."
        )
