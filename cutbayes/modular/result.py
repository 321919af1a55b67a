"""The result of `modular.sample`."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cutbayes.arguments import Array, choice, flag, number
from cutbayes.compat import InferenceData, groups_of, inference_data
from cutbayes.cut.precision import mean_error
from cutbayes.errors import listing, warn
from cutbayes.files import PathLike
from cutbayes.io.table import as_values
from cutbayes.results.printing import as_text
from cutbayes.results.saving import KEPT_GROUPS, decode_table, encode_table, kept_groups, write
from cutbayes.results.summaries import COLUMNS, View, summarize

ROWS_PRINTED = 30


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModularFit:
    """A cut or semi-modular posterior, with its checks.

    Attributes
    ----------
    idata
        A native ArviZ object. Its posterior holds the model's free and deterministic variables,
        and its `sample_stats` are the first stage's.
    shared, suspect
        The names of the shared variables, and of the suspect data.
    eta, settings, versions
        What was run.
    """

    idata: InferenceData
    settings: Mapping[str, Any]
    versions: Mapping[str, str]
    findings: pd.DataFrame
    per_patient: tuple[str, ...] = ()  # the variables that are not saved
    # If upstream draws repeat, a number for each distinct one, by (chain, draw).
    repeats: Array | None = None

    @property
    def shared(self) -> list[str]:
        return list(self.settings["shared"])

    @property
    def suspect(self) -> list[str]:
        return list(self.settings["suspect"])

    @property
    def eta(self) -> float:
        return self.settings["eta"]

    def checks(self) -> pd.DataFrame:
        """Each check's `value`, `status` ("ok", "warn", "fail" or "not_run") and `message`."""
        return self.findings.copy()

    def summary(
        self,
        var_names: str | Iterable[str] | None = None,
        *,
        ci_prob: float = 0.95,
        ci_kind: str = "eti",
        threshold: float = 0,
    ) -> pd.DataFrame:
        """One row per scalar, labelled as ArviZ does, with the columns of `CutFit.summary`.

        Parameters
        ----------
        var_names : list of str, optional
            By default every free and deterministic variable.
        ci_prob, ci_kind, threshold
            As in `CutFit.summary`.
        """
        view = View(threshold=number("threshold", threshold), ci_prob=ci_prob)
        return self._table(list(self._scalars(var_names)), view.checked(), ci_kind)

    def _scalars(self, var_names: str | Iterable[str] | None) -> Iterator[tuple[str, Array]]:
        posterior = groups_of(self.idata)["posterior"]
        known = [str(name) for name in posterior.data_vars]
        for name in chosen(var_names, known):
            values = posterior[name].to_numpy().astype(float, copy=False)
            labels = product(*(posterior[dim].to_numpy() for dim in posterior[name].dims[2:]))
            for index, label in zip(np.ndindex(values.shape[2:]), labels, strict=True):
                suffix = f"[{', '.join(map(str, label))}]" if label else ""
                yield name + suffix, values[:, :, *index]

    def _table(self, scalars: list[tuple[str, Array]], view: View, ci_kind: str) -> pd.DataFrame:
        rows = [summarize(draws, self._error, view, ci_kind) for _, draws in scalars]
        index = pd.Index([label for label, _ in scalars], name="variable")
        return pd.DataFrame(rows, index, list(COLUMNS), dtype=float)

    def _error(self, draws: Array) -> float:
        """Repeats of an upstream draw that lie far apart escape the autocorrelation."""
        if self.repeats is None:
            return mean_error(draws)
        totals = np.bincount(self.repeats.ravel(), (draws - draws.mean()).ravel())
        return max(mean_error(draws), float(np.linalg.norm(totals)) / draws.size)

    def save(self, path: PathLike, *, per_patient: bool = False) -> None:
        """Write one netCDF file for `load_fit`, atomically.

        A variable that has a value for each observation, or is computed from the outcomes, is left
        out unless `per_patient` is True.
        """
        private = () if flag("per_patient", per_patient) else self.per_patient
        groups, _ = kept_groups({"idata": self.idata}, {"idata": private})
        if self.repeats is not None:
            groups["repeats"] = xr.Dataset({"values": (("chain", "draw"), self.repeats)})
        metadata = {
            "kind": "modular",
            "settings": self.settings,
            "versions": self.versions,
            "per_patient": [name for name in self.per_patient if name not in private],
            "tables": {"checks": encode_table(self.findings)},
        }
        write(path, metadata, groups)
        if private:
            warn(
                f"{listing(private)} may hold values of single patients, and was not saved. Pass "
                "per_patient=True to keep it."
            )

    def __repr__(self) -> str:
        kind = {0.0: "Cut", 1.0: "Ordinary"}.get(self.eta, "Semi-modular")
        title = (
            f"{kind} posterior, η = {self.eta:g}. Suspect: {listing(self.suspect)}. "
            f"Shared: {listing(self.shared)}."
        )
        first = list(islice(self._scalars(None), ROWS_PRINTED + 1))
        if len(first) > ROWS_PRINTED:
            title += f"\nThe first {ROWS_PRINTED} rows of summary()"
        table = self._table(first[:ROWS_PRINTED], View(), "eti")
        resolution = table.filter(like="mcse").max(axis=1)
        table = table.assign(estimate=table["mean"], resolution=resolution)
        return as_text({title: table.drop(columns="prob_above")}, self.findings)


def chosen(var_names: str | Iterable[str] | None, known: list[str]) -> list[str]:
    names = as_values(known if var_names is None else var_names)
    return [choice("var_names", name, known) for name in names]


def from_stored(metadata: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> ModularFit:
    """From what `saving.read` found."""
    kept = {name: groups[key] for name in KEPT_GROUPS if (key := f"idata/{name}") in groups}
    return ModularFit(
        idata=inference_data({"posterior": kept["posterior"], **kept}),
        settings=metadata["settings"],
        versions=metadata["versions"],
        findings=decode_table(metadata["tables"]["checks"]),
        per_patient=tuple(metadata["per_patient"]),
        repeats=groups["repeats"]["values"].to_numpy() if "repeats" in groups else None,
    )
