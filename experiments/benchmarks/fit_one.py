"""One fit by one tool, in a process of its own: fit_one TOOL CASE.npz DRAWS.npz CHAINS DRAWS SEED.

Draws are saved as (chain, draw, parameter): β, the dispersion, and on the ridge the preferences
and the strength.
"""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .cases import Case, as_model, field, start


def by_diffmix(case: Case, chains: int, draws: int, seed: int) -> tuple[list[Any], float]:
    import pandas as pd

    import diffmix as dm

    model = as_model(case)
    priors = {"disease.transmission": "Beta(2, 3)", "data.incidence.dispersion": "LogNormal(3, 1)"}
    if "responds" in case:
        priors |= {
            "mixing.preference": "Beta(2, 2)",
            "mixing.response.strength": "LogNormal(1, 0.7)",
        }
    table = pd.DataFrame(case["counts"], columns=model.groups).rename_axis("time")
    posterior = dm.fit(
        model, priors, [dm.Incidence(table)], chains=chains, draws=draws, seed=seed, progress=False
    )
    return [posterior[path].to_numpy() for path in priors], posterior.diagnostics["steps_per_draw"]


def by_numpyro(
    case: Case, chains: int, draws: int, seed: int, dense: bool
) -> tuple[list[Any], float]:
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    pairs, times = case["beta"].shape, jnp.arange(len(case["counts"]) + 1.0)

    def model() -> None:
        now = case | {"beta": numpyro.sample("beta", dist.Beta(2, 3).expand(pairs))}
        dispersion = numpyro.sample("dispersion", dist.LogNormal(3, 1))
        if "responds" in case:
            now["preference"] = numpyro.sample("preference", dist.Beta(2, 2).expand(pairs))
            now["strength"] = numpyro.sample("strength", dist.LogNormal(1, 0.7))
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
        numpyro.sample("counts", dist.NegativeBinomial2(mean, dispersion), obs=case["counts"])

    kernel = numpyro.infer.NUTS(model, dense_mass=dense)
    # Parallel chains crash over diffrax, so they run in sequence.
    options = {"num_chains": chains, "chain_method": "sequential", "progress_bar": False}
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=draws, num_samples=draws, **options)
    mcmc.run(jax.random.key(seed), extra_fields=["num_steps"])
    found = mcmc.get_samples(group_by_chain=True)
    names = [name for name in ("beta", "dispersion", "preference", "strength") if name in found]
    return [found[name] for name in names], float(mcmc.get_extra_fields()["num_steps"].mean())


def by_stan(case: Case, chains: int, draws: int, seed: int) -> tuple[list[Any], float]:
    import stan

    data = {name: np.asarray(value).tolist() for name, value in case.items()}
    data |= {
        "n": len(case["size"]),
        "weeks": len(case["counts"]),
        "ridge": int(data.pop("responds", 0)),
    }
    data["people"] = data.pop("size")
    code = Path(__file__).with_name("sir.stan").read_text()
    fit = stan.build(code, data=data, random_seed=seed + 1).sample(
        num_chains=chains, num_warmup=draws, num_samples=draws
    )
    names = ["b", "dispersion"] + ["a", "k"] * data["ridge"]
    # PyStan's last axis runs over draws, with the chain varying fastest.
    found = [fit[name].reshape(-1, draws, chains).T for name in names]
    return found, float(fit["n_leapfrog__"].mean())


if __name__ == "__main__":
    tool, source, target = sys.argv[1:4]
    *size, seed = map(int, sys.argv[4:7])
    given = dict(np.load(source))
    os.chdir(Path(target).parent)  # Stan leaves its build in the working folder.
    if tool.startswith("numpyro"):
        parts, steps = by_numpyro(given, *size, seed, dense=tool.endswith("dense"))
    else:
        parts, steps = (by_stan if tool == "stan" else by_diffmix)(given, *size, seed)
    np.savez(
        target,
        draws=np.concatenate([np.reshape(x, (*size, -1)) for x in parts], axis=-1),
        steps=steps,
    )
