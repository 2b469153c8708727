"""The result of an optimization."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..core import plotting
from ..core.types import Document
from ..model.model import Model

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Policy:
    """The best policy found, with its outcomes computed anew by diffrax.

    `objective` stands beside `baseline` (doing nothing) and `even` (the same spending, spread
    evenly over time and groups). From a posterior, all three are judged on draws that the policy
    was not tuned on, and `tuned` is the objective on those that it was. `marginal_value` is how
    much one more unit of each budget would lower the objective. `model` runs under the policy.
    """

    minimize: str
    objective: float
    baseline: float
    even: float
    tuned: float
    status: str  # "converged", "not converged" or "infeasible"
    message: str
    spent: Mapping[str, float]
    marginal_value: Mapping[str, float]
    constraints: Mapping[str, float]  # the value that each one reached
    evaluations: int  # of the outcome and its gradient, over all starts
    model: Model
    _table: pd.DataFrame
    _prevalence: pd.DataFrame

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def feasible(self) -> bool:
        return self.status != "infeasible"

    @property
    def net_benefit(self) -> float | None:
        """Against doing nothing, where that was maximized. `objective` is then the net cost."""
        return self.baseline - self.objective if self.minimize == "net_cost" else None

    def table(self) -> pd.DataFrame:
        """The effort by lever, group, start and end."""
        return self._table.copy()

    def to_dict(self) -> Document:
        names = [name for name in vars(self) if not name.startswith("_") and name != "model"]
        names += ["converged"] if self.net_benefit is None else ["converged", "net_benefit"]
        return {name: getattr(self, name) for name in names}

    def plot(self, unit: str | None = None) -> "Figure":
        """A Matplotlib figure of each lever's effort, and of the prevalence that results."""
        levers = list(self._table.groupby("lever", sort=False))
        figure, axes = plotting.panels(len(levers) + 1, columns=2, height=3.4)
        for ax, (lever, rows) in zip(axes, levers, strict=False):
            for i, (group, part) in enumerate(rows.groupby("group", sort=False)):
                edges = np.append(part["start"], part["end"].iloc[-1])
                ax.stairs(
                    part["effort"],
                    edges,
                    baseline=None,
                    label=plotting.literal(group),
                    **plotting.style(i),
                )
            ax.set(title=plotting.literal(lever), ylabel="effort")
        for i, name in enumerate(self._prevalence.columns):
            axes[-1].plot(100 * self._prevalence[name], label=name, **plotting.style(i))
        axes[-1].set(title="prevalence", ylabel="infectious (% of everyone)")
        for ax in axes:
            ax.set_xlabel(plotting.time_label(unit))
            plotting.legend_under(ax)
        return figure

    def accounts(self) -> list[str]:
        benefit = [] if self.net_benefit is None else [f"Net benefit: {self.net_benefit:.6g}."]
        return [
            *benefit,
            *(f"Spent on {name}: {value:.6g}." for name, value in self.spent.items()),
            *(
                f"Constrained {name} reaches {value:.6g}."
                for name, value in self.constraints.items()
            ),
            *(
                f"One more unit of the {name} budget would lower {self.minimize} by {value:.4g}."
                for name, value in self.marginal_value.items()
            ),
        ]

    def __repr__(self) -> str:
        outcome = (
            f"{self.minimize}: {self.objective:.6g} under the policy, {self.even:.6g} with the same "
            f"spending spread evenly, {self.baseline:.6g} doing nothing."
        )
        return "\n".join([self.message, outcome, *self.accounts()])
