"""The sections of a fit's report."""

import contextlib
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jax import Array

from ..analysis.mixing import mixing_summary
from ..analysis.thresholds import r0
from ..core import plotting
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
    exact = posterior.diagnostics["method"] == "nuts"
    tone = "bad" if not posterior.converged else "good" if exact else "caution"
    found = posterior.identification
    told = "good" if found.is_complete else "caution"
    banners = [Section(label + posterior.verdict, points=posterior.sampling_problems, tone=tone)]
    if posterior.misfit:
        title = "The model or its priors disagree with the data."
        banners.append(Section(label + title, points=posterior.misfit, tone="bad"))
    return [*banners, Section(label + found.headline, points=found.findings, tone=told)]


def _true_values(posterior: Posterior, truth: Model) -> dict[str, float]:
    settings = {f"data.{x.name}.{k}": v for x in posterior.data for k, v in x.settings.items()}
    found = {}
    for path, (name, position) in posterior.record["entries"].items():
        with contextlib.suppress(DiffmixError, TypeError, ValueError):
            derived = {R0: r0, ACCEPTANCE: lambda model: model.mixing.acceptance}
            value = (
                derived[name](truth)
                if name in derived
                else settings[name]
                if name in settings
                else truth.get(name)
            )
            whole = np.broadcast_to(np.asarray(value, float), posterior[name].shape[2:])
            found[path] = float(whole.ravel()[position])
    return found


def _prior_and_posterior(posterior: Posterior, true: dict[str, float]) -> "Figure":
    summary = posterior.summary()
    runs = list(runs_of(path for path in summary.index if path != R0).items())
    shown_runs = [*runs[: _MAX_PANELS - 1], *[(R0, [R0])] * (R0 in summary.index)]
    figure, axes = plotting.panels(len(shown_runs), height=1.9)
    plotting.say_if_cut(figure, len(runs) + (R0 in summary.index), "parameters")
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

    key = [
        Patch(color="0.75", label="prior"),
        Patch(color=plotting.COLORS[0], label="posterior"),
        Patch(color=plotting.COLORS[4], label="posterior that owes much to the prior"),
        *[Line2D([], [], color="black", linestyle="--", label="truth")] * bool(true),
    ]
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
    predictive, text = (
        posterior.predictive(),
        "The bands hold 50% and 90% of data drawn from the fitted model.",
    )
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
    shares, groups = (
        np.asarray(_mean_shares(posterior.models(50))),
        [plotting.literal(g) for g in posterior.model.groups],
    )
    figure, (ax,) = plotting.panels(1, height=min(7, 2.6 + 0.25 * len(groups)))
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
        caveat = " The data do not determine every parameter, so it may owe much to the priors."
        text = "Who mixes with whom with no infection about, as a posterior mean."
        sections.append(
            Section(
                label + "Mixing",
                text + caveat * (found.rank < found.parameters),
                figure=_mixing(posterior),
            )
        )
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
                f"{facts['draws_per_chain']} draws, seed {facts['seed']}."
                + f" One draw in {facts.get('thinning')} was kept."
                * (facts.get("thinning", 1) > 1),
                f"Integrator: {facts['integrator']}. "
                f"Its error against diffrax is {facts['integrator_error']:.2g} standard deviations.",
                *(f"Prior on {path}: {prior}" for path, prior in posterior.priors.items()),
                *(f"{x.name}: {note}" for x in posterior.data for note in x.notes),
                "Versions: "
                + ", ".join(f"{name} {number}" for name, number in facts["versions"].items()),
            ],
        ),
    ]
