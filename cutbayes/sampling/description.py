"""A model's priors in words, read from its graph."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from pytensor.graph.traversal import ancestors

from cutbayes.arguments import Array
from cutbayes.compat import Model, Tensor
from cutbayes.errors import rounded
from cutbayes.sampling.compilation import evaluate


def prior_table(models: Sequence[Model], meanings: Mapping[str, str]) -> pd.DataFrame:
    """A row for each free variable of each analyst. A meaning may quote data, as ``{name}``."""
    rows = [
        (analyst, name, _filled(meanings.get(name, ""), model), prior)
        for analyst, model in enumerate(models, 1)
        for name, prior in _priors(model).items()
    ]
    table = pd.DataFrame(rows, columns=["analyst", "variable", "meaning", "prior"])
    return table.set_index(["analyst", "variable"])


def _filled(meaning: str, model: Model) -> str:
    return re.sub(r"{(\w+)}", lambda name: span_of(model[name[1]].get_value()), meaning)


def _priors(model: Model) -> dict[str, str]:
    """Each free variable's distribution. A long parameter shows its range, and no single value."""
    parameters = {rv: _parameters(rv) for rv in model.free_RVs}
    parents = {
        parameter: [v.name for v in ancestors([parameter], model.basic_RVs) if v in model.basic_RVs]
        for own in parameters.values()
        for parameter in own
    }
    known = [parameter for parameter, names in parents.items() if not names]
    values = dict(zip(known, evaluate(known, {}, {}), strict=True))
    described = {}
    for rv, own in parameters.items():
        name = getattr(rv.owner.op, "_print_name", [type(rv.owner.op).__name__])[0]
        if name in _NORMALS and all(parameter in values for parameter in own):
            details = _NORMALS[name](*(values[parameter] for parameter in own))
        else:
            parts = [
                span_of(values[p]) if p in values else f"f({', '.join(parents[p])})" for p in own
            ]
            details = ", ".join(parts)
        described[rv.name] = f"{name}({details})"
    return described


def _parameters(rv: Tensor) -> Sequence[Tensor]:
    """Those that are numbers. A mixture's components, say, are distributions themselves."""
    op = rv.owner.op
    try:
        own = op.dist_params(rv.owner)
    except (AttributeError, ValueError):
        return []
    is_random = [any("Random" in type(v.type).__name__ for v in _inputs(p)) for p in own]
    return [p for p, random in zip(own, is_random, strict=True) if not random]


def _inputs(parameter: Tensor) -> list[Tensor]:
    """What it depends on, short of the named variables."""
    named = [v for v in ancestors([parameter]) if v.owner is not None and v.name]
    return list(ancestors([parameter], named))


def span_of(values: Array | float) -> str:
    low, high = (rounded(float(end) + 0.0) for end in (np.min(values), np.max(values)))
    return low if low == high else f"{low} to {high}"


def _correlated(cov: Array, between: str = "") -> str:
    sd = np.sqrt(np.diagonal(cov, 0, -2, -1))
    pairs = (cov / sd[..., None] / sd[..., None, :])[..., ~np.eye(sd.shape[-1], dtype=bool)]
    return f", correlation {span_of(pairs.round(12))}{between}" if pairs.size else ""


def _multivariate(mean: Array, cov: Array) -> str:
    sd = np.sqrt(np.diagonal(cov, 0, -2, -1))
    return f"mean {span_of(mean)}, sd {span_of(sd)}{_correlated(cov)}"


def _matrix(mean: Array, row_root: Array, column_root: Array) -> str:
    rows, columns = row_root @ row_root.mT, column_root @ column_root.mT
    sd = np.sqrt(np.outer(np.diagonal(rows, 0, -2, -1), np.diagonal(columns, 0, -2, -1)))
    between = _correlated(rows, " between rows") + _correlated(columns, " between columns")
    return f"mean {span_of(mean)}, sd {span_of(sd)}{between}"


_NORMALS: dict[str, Callable[..., str]] = {
    "Normal": lambda mean, sd: f"mean {span_of(mean)}, sd {span_of(sd)}",
    "HalfNormal": lambda _, scale: f"scale {span_of(scale)}",
    "MultivariateNormal": _multivariate,
    "MatrixNormal": _matrix,
}
