"""One chain of a peer, in a process of its own: fit_peers PEER CASE MODEL.toml FIT_FOLDER.

A peer is given what diffmix had to find: a starting point in the posterior, and for nutpie the
fewest even steps that are accurate. The result goes to FIT_FOLDER/PEER.npz.
"""

import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import diffmix as dm
from diffmix.core.compiled import Compiled
from diffmix.fitting.density import Chance, Density, Problem
from diffmix.sampling.target import potential
from diffmix.simulation.accuracy import Accuracy
from diffmix.simulation.grid import MAX_SUBSTEPS, EvenSteps

from .cases import field, seconds, start
from .fit_cases import SMALL


class Chain(NamedTuple):
    draws: np.ndarray  # (draw, free number); none if only a bound was found
    seconds: float  # of the chain alone, its warm-up included; for a bound, of one draw


def even_density(problem: Problem, described: str) -> Density:
    """The very density that diffmix's own sampler had."""
    steps = int(described.split(", ")[1].split()[0])
    refine = 8 if steps > MAX_SUBSTEPS else 1
    scheme = EvenSteps(np.asarray(steps // refine), stiff=described.startswith("implicit"))
    return problem.density(scheme, refine)


def coordinates(density: Density, values: np.ndarray) -> np.ndarray:
    def one(free: jax.Array) -> jax.Array:
        return density.draw(
            Chance(0, {u.name: density.part(free, u) for u in density.unknowns})
        ).point

    return np.asarray(jax.jit(jax.vmap(one))(values))


def by_nutpie(density: Density, first: np.ndarray, draws: int) -> Chain:
    """With its low-rank mass matrix, which suits correlated posteriors."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    program = jax.jit(lambda point: potential(density, point)).lower(first).compile()

    def log_density(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = program(point)
        return -float(value), -np.asarray(gradient)

    model = from_pyfunc(
        density.size,
        lambda: log_density,
        lambda *_: lambda point: {"point": np.array(point)},
        [np.dtype("float64")],
        [(density.size,)],
        ["point"],
        make_initial_point_fn=lambda _: first.copy(),
    )
    began, options = time.perf_counter(), {"chains": 1, "seed": 0, "progress_bar": False}
    found = nutpie.sample(model, draws=draws, low_rank_modified_mass_matrix=True, **options)
    taken, points = time.perf_counter() - began, found.posterior["point"].to_numpy()[0]
    return Chain(np.asarray(jax.jit(jax.vmap(lambda x: density.locate(x).free))(points)), taken)


def by_numpyro(name: str, counts: np.ndarray, first: dict[str, Any]) -> Chain:
    """Its defaults, over diffrax by hand."""
    case, times = SMALL[name], jnp.arange(len(counts) + 1.0)

    def model() -> None:
        pairs = case["beta"].shape
        now = case | {"beta": numpyro.sample("disease.transmission", dist.Beta(2, 3).expand(pairs))}
        dispersion = numpyro.sample("data.cases.dispersion", dist.LogNormal(3, 1))
        if "responds" in case:
            now["preference"] = numpyro.sample("mixing.preference", dist.Beta(2, 2).expand(pairs))
            now["strength"] = numpyro.sample("mixing.response.strength", dist.LogNormal(1, 0.7))
        solved = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: field(y, now, jnp)),
            diffrax.Tsit5(),
            0.0,
            times[-1],
            None,
            jnp.asarray(start(case)),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
            throw=False,
        )
        mean = jnp.maximum(jnp.diff(solved.ys[:, 3], axis=0), 1e-10)
        numpyro.sample("counts", dist.NegativeBinomial2(mean, dispersion), obs=counts)

    kernel = numpyro.infer.NUTS(model, init_strategy=numpyro.infer.init_to_value(values=first))
    state = kernel.init(jax.random.key(0), 1000, None, (), {})

    def run(state: Any) -> Any:
        def advance(state: Any, _: None) -> tuple[Any, Any]:
            state = kernel.sample(state, (), {})
            return state, kernel.postprocess_fn((), {})(state.z)

        return jax.lax.scan(advance, state, length=2000)[1]

    program = jax.jit(run).lower(state).compile()
    began = time.perf_counter()
    found = jax.device_get(program(state))
    draws = np.hstack([found[name][1000:].reshape(1000, -1) for name in first])
    return Chain(draws, time.perf_counter() - began)


def numpyro_at_best(cheap: Density, exact: Density, points: np.ndarray) -> Chain:
    """Where a chain would take hours: the time of a draw once its mass matrix is perfect.

    Its steps are counted over the cheap density, and priced by a gradient over diffrax.
    """
    kernel = numpyro.infer.NUTS(
        potential_fn=lambda point: -cheap.log_prob(point),
        inverse_mass_matrix=jnp.asarray(points.var(axis=0)),
        adapt_mass_matrix=False,
        step_size=0.05,
    )
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=60, num_samples=40, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params=jnp.asarray(points[0]), extra_fields=["num_steps"])
    gradient = Compiled(potential, exact)
    assert np.isfinite(gradient(points[0])[0])
    each = seconds(lambda: jax.block_until_ready(gradient(points[0])))
    return Chain(np.zeros(0), each * float(mcmc.get_extra_fields()["num_steps"].mean()))


def main(peer: str, name: str, path: str, folder: str) -> None:
    study, ours = dm.load_study(path), np.load(Path(folder) / "diffmix.npz")
    problem = Problem.of(study.model, study.priors, study.data(), study.calendar)
    cheap, values = even_density(problem, str(ours["integrator"])), ours["draws"][0]
    if peer == "nutpie":
        found = by_nutpie(cheap, coordinates(cheap, values[:1])[0], len(values))
    elif name in SMALL:
        counts = problem.data[0].table.pivot(index="start", columns="group", values="value")
        first = {u.name: cheap.part(values[0], u) for u in cheap.unknowns}
        found = by_numpyro(name, counts.to_numpy(), first)
    else:
        exact = problem.density(Accuracy(rtol=1e-6))
        found = numpyro_at_best(cheap, exact, coordinates(cheap, values))
    np.savez(Path(folder) / f"{peer}.npz", **found._asdict())


if __name__ == "__main__":
    main(*sys.argv[1:])
