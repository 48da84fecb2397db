"""Estimate each paper's model from its wide bounds, on moments that the model itself made.

    python benchmarks/recovery.py [STUDY]... [--random N] [--grid fast] [--against 293e29d]
                                  [--only POSITION] [--also MOMENT]

The true parameters are the published ones or, with --random, points drawn evenly within the bounds
at which the model has a usable solution and firms issue equity.
The moments are made on the fine grid, which a default estimation finishes on, or else on --grid.
Another commit makes and fits moments on its own default grid, in turn with this one. Times leave
out compilation.
"""

import argparse
import json
import sys
import time
from contextlib import suppress

import numpy as np
from checkouts import ROOT, checkout, run_in
from points import moment_function, open_study

import firmfit

# bond2009 starts its search at its default values, so the truth must lie elsewhere.
TRUTHS = {"bond2009": {"b": 7.0, "phi": 2.0, "a0": -1.72, "rho": 0.7, "delta": 0.14}}
LEAST_ISSUANCE = 0.002  # of sales; without any, no moment responds to its cost


def truths(study, count, grid):
    if not count:
        return [TRUTHS.get(study, {})]
    bounds, rng, found = open_study(study).bounds, np.random.default_rng(0), []
    while len(found) < count:
        draw = {name: rng.uniform(*pair) for name, pair in bounds.items()}
        function, point = moment_function(study, None, draw, grid)
        with suppress(firmfit.ModelError):
            moments = dict(zip(function.names, function(point), strict=True))
            if moments.get("mean_equity_issuance", 1) > LEAST_ISSUANCE:
                found.append(draw)
    return found


def recover(study, changes, made_on, grid, also=()):
    function, truth = moment_function(study, None, changes, made_on, also)
    made = dict(zip(function.names, function(truth), strict=True))
    # A moment near zero would make relative gaps meaningless.
    weights = {name: 1 / max(abs(value), 0.05) ** 2 for name, value in made.items()}
    start = time.perf_counter()
    options = {"targets": list(made), "weights": weights, "grid": grid}
    fit = firmfit.estimate({"base": study, "published": made}, published=True, **options)
    return {
        "seconds": time.perf_counter() - start,
        "evaluations": fit.evaluations,
        "errors": {name: abs(fit.values[name] / value - 1) for name, value in truth.items()},
        "flagged": [name for name, parameter in fit.parameters.items() if parameter.status],
    }


def show(label, result):
    missed = ", ".join(f"{n} {error:.0%}" for n, error in result["errors"].items() if error > 0.05)
    print(
        f"  {label:10}{result['seconds']:6.1f} s{result['evaluations']:6} evaluations   largest "
        f"error {max(result['errors'].values()):6.2%}   missed: {missed or '-'}   flagged: "
        f"{', '.join(result['flagged']) or '-'}",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    papers = ["catherine2022", "lei2023", "bond2009", "hennessy2007", "yi2024"]
    parser.add_argument("studies", nargs="*", default=papers, metavar="STUDY")
    parser.add_argument("--random", type=int, default=0, metavar="N")
    parser.add_argument("--only", type=int, help="One of the random points, counted from 1.")
    parser.add_argument("--also", action="append", default=[], help="A further target.")
    parser.add_argument("--grid")
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.inside:
        json.dump(recover(*json.loads(given.inside)), sys.stdout)
        return
    with checkout(given.against) as other:
        for study in given.studies:
            points = truths(study, given.random, given.grid or "fine")
            for truth in [points[given.only - 1]] if given.only else points:
                print(study, ", ".join(f"{name} = {x:.3g}" for name, x in truth.items()))
                runs = {"this": (ROOT, given.grid or "fine", given.grid)}
                if other:
                    runs[given.against] = (other, "fast", None)
                for label, (folder, *grids) in runs.items():
                    job = json.dumps([study, truth, *grids, given.also])
                    show(label, run_in(folder, __file__, "--inside", job))


if __name__ == "__main__":
    main()
