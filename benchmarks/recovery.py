"""Estimate each paper's model from its wide bounds, on moments that the model itself made.

python benchmarks/recovery.py [STUDY]...
"""

import sys
import time

import numpy as np

import firmfit
from firmfit.studies import catalog
from firmfit.studies.evaluation import MomentFunction


def recover(paper):
    study = catalog.built_in(paper)
    truth = {name: study.complete({})[name] for name in study.bounds}
    function = MomentFunction.of(study, study.targets)
    made, start = function(truth), time.perf_counter()
    fit = firmfit.smm(
        lambda **values: function(values),
        dict(zip(study.targets, made, strict=True)),
        study.bounds,
        weights=np.diag(1 / np.maximum(np.abs(made), 0.05) ** 2),
    )
    print(f"{paper}: {time.perf_counter() - start:.0f} s, {fit.evaluations} evaluations")
    for name, found in fit.parameters.items():
        print(f"  {name:16}truth {truth[name]:<10.4g}estimate {found.value:<12.4g}{found.status}")


if __name__ == "__main__":
    for name in sys.argv[1:] or catalog.PAPERS:
        recover(name)
