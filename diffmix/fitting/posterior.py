"""A fit's result: draws in ArviZ's schema, with all that is needed to repeat or extend it."""

import json
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
import pandas as pd
import xarray

from ..core.compiled import compiled
from ..core.display import as_html
from ..core.errors import DiffmixError, located, suggestion, whole
from ..core.output import PathLike, as_path, writing
from ..core.parameters import as_parameter
from ..core.paths import select
from ..core.records import require_format
from ..core.types import Document, Keywords
from ..model import documents
from ..model.model import Model
from ..observations.base import Observation, table_of
from ..observations.documents import from_document
from ..observations.predictive import Predictive
from ..priors.unknowns import opened_for
from ..sampling import diagnostics
from ..tables.calendar import Calendar
from . import by_row, criticism
from .identify import Identification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 2
_SHOWN = ["mean", "sd", "q5", "q95", "r_hat", "ess_bulk", "contraction", "status"]


class Posterior:
    """`posterior["r0"]` or `posterior[path]` gives draws as an xarray, by (chain, draw, ...)."""

    def __init__(self, tree: xarray.DataTree, record: Keywords, model: Model | None) -> None:
        self._tree, self.record, self._model = tree, record, model

    @property
    def model(self) -> Model:
        """The model as it was given. `models` has it with the fitted values."""
        if self._model is None:
            raise DiffmixError(
                "this fit used your own module, which a file cannot hold. Build the model again, "
                "and pass it: load_posterior(path, model=model)."
            )
        return self._model

    @cached_property
    def data(self) -> list[Observation]:
        return [from_document(k, v) for k, v in self.record["data"].items()]

    @property
    def calendar(self) -> Calendar:
        return Calendar(**self.record["calendar"])

    @property
    def priors(self) -> dict[str, str]:
        return dict(self.record["priors"])

    @property
    def diagnostics(self) -> Document:
        """The settings and versions of the fit, and what went wrong how often."""
        facts, summary = dict(self.record["facts"]), self._summary[self._summary["prior_sd"] > 0]
        facts["max_r_hat"] = float(summary["r_hat"].max())
        facts["min_ess_bulk"] = float(summary["ess_bulk"].min())
        facts["min_ess_tail"] = float(summary["ess_tail"].min())
        if facts["method"] == "nuts":
            stats = {str(k): v.to_numpy() for k, v in self._tree["sample_stats"].items()}
            facts |= diagnostics.trajectory_facts(stats)
        return facts

    @property
    def identification(self) -> Identification:
        """What the data could determine, judged at draws from the posterior."""
        return Identification.from_dict(self.record["identification"])

    @property
    def problems(self) -> list[str]:
        """Reasons to doubt the fit, in plain words: the sampling's, then the `misfit`."""
        return self.sampling_problems + self.misfit

    @cached_property
    def sampling_problems(self) -> list[str]:
        """Reasons not to take the draws for the posterior."""
        return diagnostics.problems(self._summary, self.diagnostics)

    @cached_property
    def misfit(self) -> list[str]:
        """Ways in which the model or its priors disagree with the data, however good the draws."""
        pulled = self._against_priors.query("conflict")["shift"]
        if self.record["entries"].keys() - self.priors.keys() >= {"r0"}:
            pulled = pulled.drop("r0", errors="ignore")  # It only follows the parameters.
        found = criticism.conflicts(pulled.to_dict())
        for x in self.data:
            found += criticism.misfits(x.name, table_of(x), self._replicates(x))
        return found

    @property
    def converged(self) -> bool:
        """Whether the draws can be taken for the posterior; if approximate, as far as is known."""
        return not self.sampling_problems

    @property
    def verdict(self) -> str:
        """One sentence on the sampling. It says nothing of whether the model suits the data."""
        facts = self.diagnostics
        if facts["method"] == "nuts":
            head = "The fit converged" if self.converged else "Do not rely on this fit"
            figures = (
                f"largest R-hat {facts['max_r_hat']:.3f}, smallest bulk ESS "
                f"{facts['min_ess_bulk']:.0f}, tail ESS {facts['min_ess_tail']:.0f}, E-BFMI "
                f"{facts['min_e_bfmi']:.2f}, {facts['divergences']} divergences"
            )
        else:
            head = f"The fit is approximate ({facts['method']}); confirm it with NUTS"
            head = head if self.converged else "Do not rely on this fit, which is approximate"
            figures = (
                f"Pareto k {facts['pareto_k']:.2f}, {facts['importance_ess']:.0f} effective draws"
            )
        failed = f"{facts['failed_solves']} failed solves in {facts['draws']} draws"
        return f"{head}: {figures} and {failed}."

    def __getitem__(self, path: str) -> xarray.DataArray:
        draws = self._tree["posterior"].to_dataset()
        name, bracket, inside = path.partition("[")
        if name not in draws:
            raise DiffmixError(
                f'the posterior has no "{name}". {suggestion(name, map(str, draws))}'
            )
        array = draws[name]
        if not bracket:
            return array
        with located(path):
            axes = tuple(map(str, array.dims[2:]))
            chosen = select(
                inside.removesuffix("]"), axes or ("",), array.shape[2:] or (0,), self.model.labels
            )
        return array.isel(
            {a: list(p) if len(p) > 1 else p[0] for a, p in zip(axes, chosen, strict=True)}
        )

    def _draws(self, group: str, name: str) -> np.ndarray:
        values = self._tree[group][name].to_numpy()
        return values.reshape(-1, *values.shape[2:])

    def _replicates(self, observation: Observation) -> np.ndarray:
        return by_row.replicates(self._tree, observation).reshape(-1, len(table_of(observation)))

    def entry(self, group: str, path: str) -> np.ndarray:
        """(chain, draw) of one row of the summary."""
        name, position = self.record["entries"][path]
        values = self._tree[group][name].to_numpy()
        return values.reshape(*values.shape[:2], -1)[..., position]

    @cached_property
    def _against_priors(self) -> pd.DataFrame:
        bounds = self.record.get("bounds", {})  # The first release stored none.
        rows = {
            path: criticism.against_prior(
                self.entry("posterior", path).ravel(),
                self.entry("prior", path).ravel(),
                bounds.get(path),
            )
            for path in self.record["entries"]
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    @cached_property
    def _summary(self) -> pd.DataFrame:
        paths = list(self.record["entries"])
        draws = np.array([self.entry("posterior", path) for path in paths])
        flat = draws.reshape(len(paths), -1)
        table = {"mean": flat.mean(axis=1), "sd": flat.std(axis=1, ddof=1)}
        for name, level in {"q5": 0.05, "median": 0.5, "q95": 0.95}.items():
            table[name] = np.quantile(flat, level, axis=1)
        table |= diagnostics.convergence(draws)
        for name in ("ess_bulk", "ess_tail"):
            table[name] = np.minimum(
                table[name], self.record["facts"].get("importance_ess", np.inf)
            )
        summary = pd.DataFrame(table, pd.Index(paths, name="path"))
        summary = summary.join(self._against_priors.drop(columns="conflict"))
        return summary.assign(status=self.identification.table["status"].reindex(paths).fillna(""))

    def summary(self) -> pd.DataFrame:
        """One row for each unknown, then for the acceptances and R0.

        `contraction` is 0 if the posterior is as wide as the prior, and near 1 if it is far
        narrower; `shift` is how far the median moved, in prior standard deviations. Both are
        taken on the prior's unbounded scale, as a logarithm or a logit. Where `status` is "only
        in combination", the priors and not the data made that row.
        """
        return self._summary.copy()

    def fitted_arrays(self, draws: int | None) -> dict[str, np.ndarray]:
        """The fitted arrays by path, at evenly spaced draws."""
        total = self.record["facts"]["draws"]
        count = total if draws is None else min(whole("draws", draws), total)
        picks = np.linspace(0, total - 1, count).astype(int)
        return {name: self._draws("posterior", name)[picks] for name in self.record["assigned"]}

    def models(self, draws: int | None = 200) -> Model:
        """The model at evenly spaced draws: every array has a leading axis, for `jax.vmap`."""
        values = self.fitted_arrays(draws)
        own = {path: value for path, value in values.items() if not path.startswith("data.")}
        return _stacked(self.model, own, len(next(iter(values.values()))))

    def mean_model(self) -> Model:
        """The model at the posterior mean. On a ridge that point may fit badly: prefer `models`."""
        values = self.fitted_arrays(None).items()
        means = {k: as_parameter(v.mean(axis=0)) for k, v in values if not k.startswith("data.")}
        return self.model.holding(means).checked()

    def predictive(self) -> Predictive:
        """Data drawn from the fitted model, beside the real data."""
        draws = {x.name: self._replicates(x) for x in self.data}
        return Predictive(self.data, draws, self.calendar)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the data on their posterior predictive bands."""
        return self.predictive().plot()

    def to_xarray(self) -> xarray.DataTree:
        """All groups of ArviZ's schema."""
        return self._tree.copy()

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a netCDF file that `load_posterior` and ArviZ open."""
        tree = self.to_xarray()
        tree.attrs = {"diffmix_format": FORMAT, "diffmix": json.dumps(self.record)}
        with writing(path, overwrite) as scratch:
            tree.to_netcdf(scratch, engine="h5netcdf")

    def _findings(self) -> list[str]:
        found = self.identification
        tangled = [f"- {line}" for line in found.findings] if not found.is_complete else []
        return [self.verdict, *self.problems, found.headline, *tangled]

    def __repr__(self) -> str:
        formats = {
            "ess_bulk": "{:.0f}".format,
            "r_hat": "{:.3f}".format,
            "contraction": "{:.2f}".format,
        }
        table = self._summary[_SHOWN].to_string(float_format="{:.4g}".format, formatters=formats)
        return "\n".join([*self._findings(), "", table])

    def _repr_html_(self) -> str:
        return as_html(*self._findings(), self._summary[_SHOWN])


@compiled
def _stacked(model: Model, arrays: dict[str, np.ndarray], count: int) -> Model:
    return eqx.filter_vmap(model.holding, axis_size=count)(arrays)


def load_posterior(path: PathLike, *, model: Model | None = None) -> Posterior:
    """Open a saved posterior, or the folder that `diffmix fit` wrote.

    Args:
        path: the file or the folder.
        model: needed if it holds your own code, which a file cannot.

    Examples:
        >>> posterior.save("fit.nc")
        >>> dm.load_posterior("fit.nc").verdict
    """
    path = as_path(path)
    path = path / "posterior.nc" if path.is_dir() else path
    if not path.is_file():
        raise DiffmixError(f"{path}: no such file. `diffmix fit MODEL --out DIR` writes one.")
    try:
        with xarray.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
        number, text = int(tree.attrs["diffmix_format"]), tree.attrs["diffmix"]
        record = json.loads(text)
    except (OSError, ValueError, KeyError):
        raise DiffmixError(f"{path} is not a posterior saved by diffmix, or is damaged.") from None
    require_format(str(path), number, FORMAT)
    data = [from_document(name, x) for name, x in record["data"].items()]
    if number == 1:
        tree = by_row.from_format_1(tree, data)
    own_model = model is not None
    if model is None and record["model"] is not None:
        with located(path):
            model = documents.from_document(documents.from_first_release(record["model"]))
    if model is not None:
        calendar = Calendar(**record["calendar"])
        model = model if calendar.start is None else model.starting_at(calendar.origin)
        if own_model:
            model = opened_for(record["priors"], model, data)
    return Posterior(tree, record, model)


def require_posterior(posterior: object) -> Posterior:
    if isinstance(posterior, str | Path):
        return load_posterior(posterior)
    if not isinstance(posterior, Posterior):
        raise DiffmixError(f"expected a Posterior from fit, not {type(posterior).__name__}.")
    return posterior
