"""The sections of a fit's report."""

import contextlib
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array

from ..analysis.mixing import mixing_summary
from ..analysis.thresholds import r0
from ..core import plotting
from ..core.arrays import AnyArray
from ..core.compiled import compiled
from ..core.errors import DiffmixError, counted, runs_of
from ..fitting.identify import ALONE
from ..fitting.posterior import Posterior
from ..model.model import Model
from ..priors.unknowns import ACCEPTANCE, R0
from .page import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PANELS, _MAX_PAGES = 36, 4


def verdict(posterior: Posterior, label: str = "") -> list[Section]:
    """The banners: whether to trust the draws, and what the data could tell."""
    tone = "good" if posterior.diagnostics["method"] == "nuts" else "caution"
    if not posterior.converged:
        tone = "bad"
    found = posterior.identification
    told = "good" if found.is_complete else "caution"
    banners = [Section(label + posterior.verdict, points=posterior.sampling_problems, tone=tone)]
    if posterior.misfit:
        title = "The model or its priors disagree with the data."
        banners.append(Section(label + title, points=posterior.misfit, tone="bad"))
    return [*banners, Section(label + found.headline, points=found.findings, tone=told)]


def _true_values(posterior: Posterior, truth: Model) -> dict[str, float]:
    settings = {f"data.{x.name}.{k}": v for x in posterior.data for k, v in x.settings.items()}

    def true_value(name: str) -> AnyArray:
        if name == R0:
            return r0(truth)
        if name == ACCEPTANCE:
            return truth.mixing.acceptance
        return settings[name] if name in settings else truth.get(name)

    found = {}
    for path, (name, position) in posterior.record["entries"].items():
        with contextlib.suppress(DiffmixError, TypeError, ValueError):
            whole = np.broadcast_to(np.asarray(true_value(name), float), posterior[name].shape[2:])
            found[path] = float(whole.ravel()[position])
    return found


def _prior_and_posterior(posterior: Posterior, true: dict[str, float]) -> "Figure":
    summary = posterior.summary()
    runs = list(runs_of(path for path in summary.index if path != R0).items())
    last = [(R0, [R0])] if R0 in summary.index else []
    shown_runs = runs[: _MAX_PANELS - 1] + last
    figure, axes = plotting.panels(len(shown_runs), height=1.9)
    plotting.say_if_cut(figure, len(runs + last), "parameters")
    for ax, (path, entries) in zip(axes, shown_runs, strict=True):
        if len(entries) > 1:
            _draw_run(ax, posterior, path, entries, true)
            continue
        after, before = (posterior.entry(group, path).ravel() for group in ("posterior", "prior"))
        ends = [
            *np.nanquantile(before, [0.02, 0.95]),
            *np.quantile(after, [0.001, 0.999]),
            true.get(path, after[0]),
        ]
        learned = summary["status"][path] in (ALONE, "")
        for draws, color, name in (
            (before, "0.75", "prior"),
            (after, plotting.COLORS[0 if learned else 4], "posterior"),
        ):
            shown = draws[(draws >= min(ends)) & (draws <= max(ends))]
            heights, edges = np.histogram(shown, 30)
            ax.stairs(
                heights / max(int(heights.max()), 1),
                edges,
                fill=True,
                color=color,
                alpha=0.8,
                label=name,
            )
        if path in true:
            ax.axvline(true[path], color="black", linestyle="--", linewidth=1, label="truth")
        ax.set_title(
            plotting.literal(path) + ("" if learned else f"\n({summary['status'][path]})"),
            fontsize="small",
        )
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    key: list[Patch | Line2D] = [
        Patch(color="0.75", label="prior"),
        Patch(color=plotting.COLORS[0], label="posterior"),
        Patch(color=plotting.COLORS[4], label="posterior that owes much to the prior"),
    ]
    if true:
        key.append(Line2D([], [], color="black", linestyle="--", label="truth"))
    figure.legend(handles=key, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _draw_run(
    ax: "Axes", posterior: Posterior, title: str, paths: list[str], true: dict[str, float]
) -> None:
    """Many entries of one parameter side by side, as 90% intervals."""
    status, places = posterior.summary()["status"], np.arange(len(paths))
    colors = [plotting.COLORS[0 if status[path] in (ALONE, "") else 4] for path in paths]
    for group, color, width in (("prior", "0.75", 110), ("posterior", colors, 50)):
        ends = [np.nanquantile(posterior.entry(group, path), [0.05, 0.95]) for path in paths]
        ax.vlines(places, *np.transpose(ends), color=color, linewidth=min(width / len(paths), 12))
    ax.plot(places, [true.get(path, np.nan) for path in paths], "k_")
    ax.set_title(plotting.literal(title.replace("[", "\n[")), fontsize="small")
    ax.set_xticks([])


def _data_and_fit(posterior: Posterior, label: str) -> list[Section]:
    """With more series than one figure holds: their sums first, and then some pages of them."""
    predictive = posterior.predictive()
    text = "The bands hold 50% and 90% of data drawn from the fitted model."
    pages = predictive.pages()
    if pages == 1:
        return [Section(label + "Data and fit", text, figure=predictive.plot())]
    pooled = predictive.pooled()
    sums = (
        [Section(label + "Data and fit, summed over groups", text, figure=pooled.plot())]
        if pooled.data
        else []
    )
    return sums + [
        Section(f"{label}Data and fit, page {page} of {pages}", figure=predictive.plot(page=page))
        for page in range(1, min(pages, _MAX_PAGES) + 1)
    ]


@compiled
def _mean_shares(models: Model) -> Array:
    return eqx.filter_vmap(lambda model: mixing_summary(model).shares.values)(models).mean(axis=0)


def _mixing(posterior: Posterior) -> "Figure":
    shares = np.asarray(_mean_shares(posterior.models(50)))
    groups = [plotting.literal(group) for group in posterior.model.groups]
    figure, (ax,) = plotting.panels(1, height=min(7, 2.6 + 0.25 * len(groups)))
    figure.set_figwidth(max(6, figure.get_figheight() + 1.5))
    figure.colorbar(ax.imshow(shares, cmap="Blues", vmin=0), label="share of the group's partners")
    every = range(0, len(groups), -(-len(groups) // 20))
    ax.set_xticks(every, [groups[i] for i in every], rotation=90 if len(groups) > 4 else 0)
    ax.set_yticks(every, [groups[i] for i in every])
    ax.set(xlabel="partner", ylabel="group")
    for (i, j), share in np.ndenumerate(shares) if len(groups) <= 8 else ():
        ax.text(
            j,
            i,
            f"{share:.2f}",
            ha="center",
            va="center",
            color="white" if share > 0.6 * shares.max() else "black",
        )
    return figure


def details(posterior: Posterior, truth: Model | None, label: str = "") -> list[Section]:
    true = {} if truth is None else _true_values(posterior, truth)
    summary, facts = posterior.summary().drop(columns=["median", "ess_tail"]), posterior.diagnostics
    summary.insert(0, "status", summary.pop("status"))
    if true:
        summary.insert(0, "truth", summary.index.map(true).astype(float))
    low, middle, high = np.quantile(posterior[R0], [0.05, 0.5, 0.95])
    found = posterior.identification
    sections = [
        *_data_and_fit(posterior, label),
        Section(
            label + "Prior and posterior",
            "Each curve is scaled to the same height. Contraction is 0 where the posterior is as "
            "wide as the prior and near 1 where it is far narrower; shift is how far the median "
            "moved, in prior standard deviations. For a parameter that is determined only in "
            "combination, the priors made the split, however narrow it looks.",
            figure=_prior_and_posterior(posterior, true),
            table=summary.reset_index(),
        ),
    ]
    if 1 < len(posterior.model.groups) <= 300:
        text = "Who mixes with whom with no infection about, as a posterior mean."
        if found.rank < found.parameters:
            text += " The data do not determine every parameter, so it may owe much to the priors."
        sections.append(Section(label + "Mixing", text, figure=_mixing(posterior)))
    thinning = facts.get("thinning", 1)
    thinned = f" One draw in {thinning} was kept." if thinning > 1 else ""
    known = f" The true value is {true[R0]:.3f}." if R0 in true else ""
    return [
        *sections,
        Section(
            label + "R0",
            f"R0 is {middle:.3f}, with a 90% interval from {low:.3f} to {high:.3f}.{known}",
        ),
        Section(
            label + "How it was fitted",
            points=[
                f"Method {facts['method']}: {counted(facts['chains'], 'chain')} of "
                f"{facts['draws_per_chain']} draws, seed {facts['seed']}.{thinned}",
                f"Integrator: {facts['integrator']}. "
                f"Its error against diffrax is {facts['integrator_error']:.2g} standard deviations.",
                *(f"Prior on {path}: {prior}" for path, prior in posterior.priors.items()),
                *(f"{x.name}: {note}" for x in posterior.data for note in x.notes),
                "Versions: "
                + ", ".join(f"{name} {number}" for name, number in facts["versions"].items()),
            ],
        ),
    ]
