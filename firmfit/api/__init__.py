"""The verbs of the Python API, which the command line calls too.

Each imports what it needs when called, so that loading a file does not wait for the solver.
"""

from firmfit.api.data import load, moments, pull, synthetic
from firmfit.api.models import compare, counterfactual, estimate, experiments, smm, solve
from firmfit.api.runs import demo, replicate

__all__ = [
    "compare",
    "counterfactual",
    "demo",
    "estimate",
    "experiments",
    "load",
    "moments",
    "pull",
    "replicate",
    "smm",
    "solve",
    "synthetic",
]
