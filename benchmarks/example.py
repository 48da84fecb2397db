"""Samples from the example model at known parameters, for the benchmarks of the estimator."""

import sys
from functools import cache
from pathlib import Path

import firmfit

FOLDER = Path(__file__).parents[1] / "examples"
STUDY = FOLDER / "investment.toml"
sys.path.insert(0, str(FOLDER))

from simulate import TRUTH, model, panel  # noqa: E402


@cache
def _economy():
    return model(**TRUTH)


def data_moments(seed):
    """Of 500 firms over 14 years, with the default bootstrap."""
    frame = panel(_economy(), seed=seed).rename({"cusip": "firm"})
    return firmfit.moments(STUDY, data=frame, seed=seed)
