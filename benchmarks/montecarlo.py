"""Run `firmfit montecarlo` on the example and on each paper's model.

    python benchmarks/montecarlo.py [STUDY]... [--samples 200] [--grid fast] [--out DIR]

The truth is an estimate on the model's own moments, at its published values unless TRUTHS says
otherwise. Samples have the size and gaps of the synthetic extract. The example is estimated on its
simulated panel, less a fifth of its rows.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from example import STUDY, sample

import firmfit
from firmfit.papers import catalog
from firmfit.papers.lei2023.demo import TRUTH
from firmfit.studies.moment_function import MomentFunction

TRUTHS = {
    "lei2023": TRUTH,  # the demo's, since the model jumps beside the published values
    "yi2024": {"delta_k": 0.2, "delta_h": 0.12},  # for a quarter of the grid's states
}
# Where the targets hardly identify some parameters, those are fixed.
ESTIMATED = {"hennessy2007": ("alpha", "phi", "sigma", "rho"), "yi2024": ("gamma", "f_h")}
# The model's firms never or hardly ever do these, so most samples give them no variance.
DROPPED = {"hennessy2007": ("equity", "negative_debt")}
# The model's slope is so noisy that every interval needs a test inverted, at minutes a sample.
VARIANTS = {"catherine2022": "leverage"}


def estimated(name, folder, grid, workers):
    """The study, its estimate, and the data whose layout the samples get."""
    out, data = folder / name, folder / "data"
    if name == "example":
        frame = sample(seed=0)
        frame = frame.filter(np.random.default_rng(0).random(len(frame)) > 0.2)
        return STUDY, firmfit.estimate(STUDY, data=frame, grid=grid, out=out), None
    paper = catalog.built_in(name, VARIANTS.get(name))
    if not (data / "clean" / f"{paper.data.source}.parquet").exists():
        firmfit.synthetic(paper.data.source, data=data)
    truth = paper.all_values(TRUTHS.get(name))
    function = MomentFunction.of(replace(paper, grid="fine", values=truth), paper.targets)
    moments = dict(zip(paper.targets, function({n: truth[n] for n in paper.bounds}), strict=True))
    targets = [n for n in moments if not any(word in n for word in DROPPED.get(name, ()))]
    parameters = {n: truth[n] for n in (*paper.bounds, *TRUTHS.get(name, ()))}
    for n in ESTIMATED.get(name, paper.bounds):
        parameters[n] = {"value": truth[n], "bounds": paper.bounds[n]}
    study = {"base": name, "variant": paper.variant, "published": moments, "parameters": parameters}
    options = {"search": {"points": 1, "restarts": 1}, "grid": grid, "workers": workers}
    return study, firmfit.estimate(study, published=True, targets=targets, out=out, **options), data


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=["example", *catalog.PAPERS], metavar="STUDY")
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--grid", help="Estimate on this grid alone.")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("out/montecarlo"))
    given = parser.parse_args()
    for name in given.studies:
        study, fit, data = estimated(name, given.out, given.grid, given.workers)
        options = {"samples": given.samples, "workers": given.workers, "out": given.out / name}
        print(
            firmfit.montecarlo(study, fit, data=data, **options),
            flush=True,
        )
