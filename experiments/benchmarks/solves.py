"""Milliseconds for one solve, and for the gradient of a sum of squares by every β.

Each tool gets the loosest tolerance at which I is within 1e-6 of SciPy at 1e-12, relative to its
largest value. A gradient by differences is the only one that SciPy has, and is not timed.
"""

import argparse
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .cases import Case, as_model, by_scipy, field, seconds, selective_sir, start

# A tool is set up for a case, times and tolerance, and returns its solve and its gradient.
Pair = tuple[Callable[[], Any], Callable[[], Any] | None]
SIZES = [(groups, times) for groups in (2, 16, 128) for times in (52, 520)]


def by_jax(infected: Callable[[Any], Any], beta: np.ndarray) -> Pair:
    import jax

    solve, gradient = jax.jit(infected), jax.jit(jax.grad(lambda b: (infected(b) ** 2).sum()))
    return lambda: np.asarray(solve(beta)), lambda: np.asarray(gradient(beta))


def diffmix(case: Case, times: np.ndarray, rtol: float) -> Pair:
    import diffmix as dm

    model = as_model(case)
    return by_jax(
        lambda b: dm.simulate(model.replace({"disease.transmission": b}), times, rtol=rtol)["I"],
        case["beta"],
    )


def diffrax(case: Case, times: np.ndarray, rtol: float) -> Pair:
    import diffrax as dx
    import jax.numpy as jnp

    def infected(beta: Any) -> Any:
        term = dx.ODETerm(lambda t, y, b: field(y, case | {"beta": b}, jnp))
        options = {
            "saveat": dx.SaveAt(ts=times),
            "stepsize_controller": dx.PIDController(rtol=rtol, atol=rtol * 1e-2),
        }
        return dx.diffeqsolve(
            term, dx.Tsit5(), 0.0, times[-1], None, start(case), beta, throw=False, **options
        ).ys[:, 1]

    return by_jax(infected, case["beta"])


def scipy(case: Case, times: np.ndarray, rtol: float) -> Pair:
    return lambda: by_scipy(case, times, rtol)[:, 1], None


def casadi(case: Case, times: np.ndarray, rtol: float) -> Pair:
    import casadi as ca

    n, c, mu, gamma = (
        len(case["size"]),
        ca.DM(case["contacts"]),
        case["mortality"],
        case["recovery"],
    )
    symbol = ca.SX if n <= 16 else ca.MX
    y, p = symbol.sym("y", 3 * n), symbol.sym("beta", n * n)
    s, i, r = ca.vertsplit(y, n)
    rates = ca.reshape(p, n, n) * (case["preference"] * case["preference"].T)
    new = s * c * (rates @ (c * i)) / ca.dot(c, s + i + r)
    ode = ca.vertcat(mu * (case["size"] - s) - new, new - (mu + gamma) * i, gamma * i - mu * r)
    options = {
        "reltol": rtol,
        "abstol": rtol * 1e-2,
        "linear_multistep_method": "adams",
        "nonlinear_solver_iteration": "functional",
    }
    solver, beta = (
        ca.integrator("solver", "cvodes", {"x": y, "p": p, "ode": ode}, 0, times, options),
        ca.MX.sym("beta", n * n),
    )
    infected = solver(x0=start(case)[:3].ravel(), p=beta)["xf"][n : 2 * n, :].T
    solve, gradient = (
        ca.Function("f", [beta], [x]) for x in (infected, ca.gradient(ca.sumsqr(infected), beta))
    )
    return lambda: solve(case["beta"].ravel("F")).full(), lambda: gradient(
        case["beta"].ravel("F")
    ).full()


def summer2(case: Case, times: np.ndarray, rtol: float) -> Pair:
    """The group sizes stay constant here, so the same model has a constant mixing matrix."""
    from summer2 import CompartmentalModel, Stratification
    from summer2.parameters import Parameter

    size, names = case["size"], [f"g{i}" for i in range(len(case["size"]))]
    model = CompartmentalModel((0, times[-1]), ["S", "I", "R"], ["I"], timestep=times[1])
    model.set_initial_population({"S": size.sum() - 20, "I": 20})
    model.add_infection_frequency_flow("infection", 1.0, "S", "I")
    model.add_transition_flow("recovery", case["recovery"], "I", "R")
    for source in "IR":  # A death and its recruit.
        model.add_transition_flow(f"turnover_{source}", case["mortality"], source, "S")
    groups = Stratification("group", names, ["S", "I", "R"])
    groups.set_population_split(dict(zip(names, size / size.sum(), strict=True)))
    groups.set_mixing_matrix(Parameter("matrix"))
    model.stratify_with(groups)
    model.init_population_with_graphobject(Parameter("people"))
    c, a = case["contacts"], case["preference"]
    rates, given = a * a.T * np.outer(c, c * size) / (c @ size), {"people": start(case)[:3].ravel()}
    runner = model.get_runner(
        given | {"matrix": rates}, solver="odeint", solver_args={"rtol": rtol, "atol": rtol * 1e-2}
    )
    n, compiled = len(size), runner._run_func  # noqa: SLF001  Its public run cannot be traced.
    return by_jax(
        lambda b: compiled(given | {"matrix": b * rates})["outputs"][:, n : 2 * n],
        case["beta"],
    )


TOOLS = {tool.__name__: tool for tool in (diffmix, diffrax, scipy, casadi, summer2)}


def measure(tool: str) -> None:
    if tool == "diffrax":
        import diffmix  # noqa: F401  For float64 and the same XLA setting.
    for groups, count in SIZES:
        case, times = selective_sir(groups), np.linspace(0, 52, count + 1)
        truth = by_scipy(case, times)[:, 1]
        for rtol in 10.0 ** -np.arange(5, 12, 0.5):
            solve, gradient = TOOLS[tool](case, times, rtol)
            if np.abs(solve() - truth).max() <= 1e-6 * truth.max():
                assert gradient is None or np.isfinite(gradient()).all()
                slope = f"{1e3 * seconds(gradient, 0.3):.3g}" if gradient else "none"
                print(f"{1e3 * seconds(solve, 0.3):.3g} / {slope}")
                break
        else:
            print("inexact")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--summer", help="a Python that has summerepi2")
    parser.add_argument("--only", choices=TOOLS, help="run one tool, in this process")
    options = parser.parse_args()
    if options.only:
        return measure(options.only)
    print(
        "| solve / gradient, ms | "
        + " | ".join(f"{g} groups, {t} times" for g, t in SIZES)
        + " |\n"
        + "|---" * 7
        + "|"
    )
    for tool in TOOLS:
        if python := options.summer if tool == "summer2" else sys.executable:
            done = subprocess.run(
                [python, "-m", __spec__.name, "--only", tool],
                capture_output=True,
                text=True,
                check=True,
            )
            print(f"| {tool} | {' | '.join(done.stdout.splitlines())} |", flush=True)


if __name__ == "__main__":
    main()
