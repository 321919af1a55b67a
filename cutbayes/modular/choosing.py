"""`modular.path`: the posterior and its predictive density along η."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from cutbayes.arguments import Seed, number, probability
from cutbayes.compat import Model
from cutbayes.errors import InputError, listing, warn
from cutbayes.modular.joint import Joint
from cutbayes.modular.prediction import NOT_CONVERGED, Prediction, leave_one_out
from cutbayes.modular.result import ModularConfig, chosen
from cutbayes.modular.split import Names, Split
from cutbayes.modular.workflow import Modules
from cutbayes.progress import Progress

MODULES = ("trusted", "suspect")


def path(
    model: Model,
    suspect: Names,
    *,
    etas: Iterable[float] = (0.0, 0.01, 0.1, 0.5, 1.0),
    shared: Names | None = None,
    var_names: Names | None = None,
    ci_prob: float = 0.95,
    draws: int = ModularConfig.draws,
    tune: int = ModularConfig.tune,
    chains: int = ModularConfig.chains,
    cores: int | None = None,
    target_accept: float = ModularConfig.target_accept,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """`sample` at each η, with each module's leave-one-out log predictive density.

    Parameters
    ----------
    etas : list of float
        From 0, the cut, to 1, ordinary Bayes.
    var_names : list of str, optional
        The variables to summarize, by default all. `plot_sensitivity` draws the six scalars that
        move most.
    ci_prob : float
    model, suspect, shared, draws, tune, chains, cores, target_accept, random_seed, progressbar
        As in `sample`.

    Returns
    -------
    xarray.Dataset
        By `eta` and `variable`, the columns of `summary`, with the mean as `estimate`. By `eta` and
        `module`, `elpd`, its Monte Carlo error `mcse_elpd`, the standard error `se_difference` of
        its shortfall from the best η, and the largest `pareto_k`. Up to 20 values for which
        importance sampling fails are refitted, unless that needs both stages. An `elpd` that
        cannot be trusted is NaN, and `withheld` says why.
        `flagged` names the checks that need attention, and
        ``attrs["reading"]`` says which η predicts best.

    References
    ----------
    Carmona and Nicholls (2020). Semi-modular inference: enhanced learning in multi-modular models
    by tempering the influence of components. AISTATS, PMLR 108, 4226-4235.

    Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
    cross-validation and WAIC. Statistics and Computing 27, 1413-1432.
    """
    config = ModularConfig.of(locals())
    if not isinstance(etas, Iterable) or not (etas := [number("etas", eta, 0, 1) for eta in etas]):
        raise InputError("etas must be a list of numbers from 0 to 1.")
    etas, ci_prob = list(dict.fromkeys(etas)), probability("ci_prob", ci_prob)
    joint = Joint.of(model)
    split = Split.of(joint, suspect, shared, None)
    names = chosen(var_names, list(joint.density.variables))
    tables, flagged = [], []
    predictions: dict[str, list[Prediction]] = {module: [] for module in MODULES}
    with Progress(progressbar, steps=1 + 3 * len(etas)) as progress:
        modules = Modules.of(joint, split, config, progress)
        for eta in etas:
            result, rows = modules.at(eta)
            tables.append(result.summary(names, ci_prob=ci_prob))
            status = result.checks()["status"]
            flagged.append(status[status.isin(["warn", "fail"])])
            progress.step(f"leaving values out at η = {eta:g}")
            for module in MODULES:
                predictions[module].append(
                    Prediction(reason=NOT_CONVERGED)
                    if (status == "fail").any()
                    else leave_one_out(modules, module == "suspect", eta, rows)
                )
    summaries = {
        "estimate" if column == "mean" else column: (
            ("eta", "variable"),
            [t[column] for t in tables],
        )
        for column in tables[0]
    }
    flags = [", ".join(f"{name} ({word})" for name, word in own.items()) for own in flagged]
    data = xr.Dataset(
        summaries | _scores(predictions) | {"flagged": ("eta", flags)},
        {"eta": etas, "variable": list(tables[0].index), "module": list(MODULES)},
    )
    if doubtful := [
        eta for eta, own in zip(etas, flagged, strict=True) if set(own.index) - {"conflict"}
    ]:
        warn(
            f"The sampling checks need attention at η = {listing(doubtful)}. See `flagged`, and "
            "run modular.sample there for the details."
        )
    reading = " ".join(_reading(module, data.sel(module=module)) for module in MODULES)
    if "conflict" in flagged[0]:
        reading = f"The modules conflict. {reading}"
    return data.assign_attrs(
        reading=reading, ci_prob=ci_prob, random_seed=modules.config.random_seed
    )


def _scores(
    predictions: Mapping[str, Sequence[Prediction]],
) -> dict[str, tuple[tuple[str, str], object]]:
    columns: dict[str, list[list[object]]] = {}
    for own in predictions.values():
        elpd = [np.nan if p.pointwise is None else p.pointwise.sum() for p in own]
        best = own[int(np.nan_to_num(elpd, nan=-np.inf).argmax())].pointwise
        gaps = [None if p.pointwise is None or best is None else best - p.pointwise for p in own]
        found: dict[str, list[object]] = {
            "elpd": list(elpd),
            "mcse_elpd": [p.mcse for p in own],
            "se_difference": [np.nan if g is None else np.sqrt(g.size) * g.std() for g in gaps],
            "pareto_k": [p.pareto_k for p in own],
            "withheld": [p.reason for p in own],
        }
        for name, values in found.items():
            columns.setdefault(name, []).append(values)
    return {name: (("eta", "module"), np.array(values).T) for name, values in columns.items()}


def _reading(module: str, data: xr.Dataset) -> str:
    table = data[["elpd", "mcse_elpd", "se_difference", "withheld"]].to_dataframe()
    known, why = table.dropna(subset="elpd"), " or ".join(filter(None, table["withheld"].unique()))
    if known.empty:
        return f"The {module} module's predictive density is withheld at every η, since {why}."

    def at(etas: Iterable[float]) -> str:
        return "η = " + ", ".join(f"{eta:g}" for eta in etas)

    best = known["elpd"].idxmax()
    error = np.sqrt(
        known["se_difference"] ** 2 + known["mcse_elpd"] ** 2 + known["mcse_elpd"][best] ** 2
    )
    close = known.index[known["elpd"][best] - known["elpd"] <= 2 * error].drop(best)
    text = f"The {module} module is predicted best at {at([best])}"
    if why:
        text = f"Where it is known, the {module} module is predicted best at {at([best])}"
    if len(known) == 1:
        text = f"The {module} module's predictive density is known only at {at([best])}"
    if len(close):
        text += f", and within two standard errors of that at {at(close)}"
    if why:
        text += f"; it is withheld at {at(table.index.difference(known.index))}, since {why}"
    return f"{text}."
