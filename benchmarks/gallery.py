"""Time each gallery model on its fast grid, and recover its parameters from its own panel.

    python benchmarks/gallery.py [NAME]...

The panel is the one that `firmfit new` writes. The search gets the bounds, and not the true values.
"""

import sys
import tempfile
import time
import tomllib
from pathlib import Path

import firmfit
from firmfit.gallery import names


def measure(name, folder):
    study = firmfit.new(name, folder).study
    seconds = firmfit.solve(study).seconds
    parameters = tomllib.loads(Path(study).read_text())["parameters"]
    start = time.perf_counter()
    fit = firmfit.estimate(study, parameters={n: p["bounds"] for n, p in parameters.items()})
    print(
        f"{name}: solves in {seconds['solve']:.2f} s, with moments in {seconds['moments']:.2f} s "
        f"more. The estimate takes {time.perf_counter() - start:.0f} s and {fit.evaluations} "
        f"evaluations. J has {fit.j_test.p_text}."
    )
    for parameter, p in fit.parameters.items():
        truth = parameters[parameter]["value"]
        errors = f"{(p.value - truth) / p.se:+.1f} se" if p.se else "no se"
        print(f"  {parameter:14}{truth:8.4g}{p.value:10.4g}  {errors}  {p.status}")
    print(*(f"  Warning: {text}\n" for text in fit.warnings), sep="", end="", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or names():
        with tempfile.TemporaryDirectory() as folder:
            measure(name, folder)
