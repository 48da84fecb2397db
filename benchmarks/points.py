"""Two points of each model's parameters, at which the benchmarks of its moments look."""

from dataclasses import replace
from pathlib import Path

import firmfit.studies

# evaluation.py also runs this file on commit 293e29d, where these lie in other modules.
if Path(firmfit.studies.__file__).with_name("evaluation.py").exists():
    from firmfit.studies.evaluation import MomentFunction

    from firmfit.studies.study_file import open_study
else:
    from firmfit.api.common import open_study
    from firmfit.studies.moment_function import MomentFunction

EXAMPLE = str(Path(__file__).parents[1] / "examples" / "investment.toml")

# Each study's variant and its changes to the published values, at the two points.
POINTS = {
    "catherine2022": [
        (None, {}),
        (None, {"rho": 0.8, "sigma": 0.15, "s": 0.45, "c": 0.01, "e": 0.05, "h": 0.15}),
    ],
    "lei2023": [
        (None, {}),
        (None, {"rho": 0.835, "sigma": 0.076, "psi0": 0.008, "eta1": 0.008, "s": 0.349}),
    ],
    "hennessy2007": [(None, {}), ("small", {})],
    "yi2024": [
        (None, {}),
        (None, {"gamma": 0.02, "f_k": 0.01, "omega": 0.05, "f_h": 0.15, "phi_k": 1.5, "phi_h": 2}),
    ],
    "bond2009": [(None, {}), ("debt", {"b": 4.0, "phi": 2.0, "a0": -1.72})],
    "example": [
        (None, {"alpha": 0.6, "rho": 0.65, "sigma": 0.3, "gamma": 2.0, "delta": 0.1}),
        (None, {"alpha": 0.75, "rho": 0.8, "sigma": 0.2, "gamma": 0.7, "delta": 0.15}),
    ],
}


def moment_function(study, variant, changes, grid, also=()):
    """A study's targets, and the moments `also`, as a function of its estimated parameters, and
    those at this point."""
    opened = open_study(EXAMPLE if study == "example" else study, variant)
    targets = [*(opened.targets or opened.model_moments), *also]
    point = {name: {**opened.values, **changes}[name] for name in opened.bounds}
    return MomentFunction.of(replace(opened, grid=grid), targets), point
