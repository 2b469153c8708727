"""How long whole commands take, in units of importing JAX, Equinox and diffrax in the same run."""

import os
import subprocess
import sys
import tempfile
import time
from importlib import resources
from pathlib import Path

import numpy as np

AGES = Path(__file__).with_name("ages.toml")


def taken(*arguments: object, cache: Path | str = "off") -> float:
    began, environment = time.perf_counter(), os.environ | {"DIFFMIX_CACHE": str(cache)}
    command = [sys.executable, *map(str, arguments)]
    subprocess.run(command, capture_output=True, check=True, env=environment)
    return time.perf_counter() - began


def refit(model: Path) -> None:
    import diffmix as dm
    from diffmix.sampling import nuts

    sample, sampling = nuts.sample, []

    def timed(*args: object, **options: object) -> object:
        began, found = time.perf_counter(), sample(*args, **options)
        sampling.append(time.perf_counter() - began)
        return found

    nuts.sample = timed
    for recovery in (0.25, 0.24):
        study, began = dm.load_study(model, {"disease.recovery": recovery}), time.perf_counter()
        dm.fit(study.model, study.priors, study.data(), progress=False)
    rest = time.perf_counter() - began - sampling[-1]
    print(f"\nA refit in one process: {sampling[-1]:.1f} s of sampling, and {rest:.1f} s more.")


def main(folder: Path) -> None:
    starter, other = folder / "starter.toml", ("--set", "disease.recovery=0.3")
    starter.write_bytes(resources.files("diffmix.cli").joinpath("starter.toml").read_bytes())
    taken("-m", "diffmix", "synthesize", starter, "--until", 52, "--out", folder / "data")
    fitted = folder / "data" / starter.name
    commands = {
        "`simulate`, the starter": (["simulate", starter, "--until", 52], other),
        "`analyze`, the starter": (["analyze", starter], other),
        "`analyze`, 15 ages and five compartments": (["analyze", AGES], other),
        "`fit` of two groups and 52 weeks, with its report": (
            ["fit", fitted, "--out", folder / "fit", "--overwrite"],
            ("--set", "disease.recovery=0.24"),
        ),
        "`data`, of a table": (["data", folder / "data" / "cases.csv"], ()),
        "`data`, of a model file": (["data", fitted], ()),
    }
    units, rows = [], {}
    for i, (title, (command, again)) in enumerate(commands.items()):
        units.append(taken("-c", "import jax, equinox, diffrax"))
        runs = (taken("-m", "diffmix", *command, *x, cache=folder / str(i)) for x in ((), again))
        rows[title] = list(runs)
    unit = np.median(units)
    print(
        f"The unit is {unit:.2f} s.\n\n| work | first run | again, with other numbers |\n|---|---|---|"
    )
    for title, (first, second) in rows.items():
        print(f"| {title} | {first / unit:.2g} | {second / unit:.2g} |")
    refit(fitted)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
