"""The demo: Lei's (2023) model at known parameters, which are then estimated back."""

from dataclasses import replace
from pathlib import Path

from firmfit.models.lei2023 import Model
from firmfit.papers.lei2023 import study as paper
from firmfit.papers.lei2023.glossary import GLOSSARY, SYMBOLS
from firmfit.studies.study import Printed, Study
from firmfit.synthetic_data.demo import write_simulated_firms

TRUTH = {"rho": 0.8, "sigma": 0.12, "psi0": 0.1, "eta1": 0.06, "s": 0.4}
_TITLE = "The firmfit demo: known parameters of Lei's (2023) model, estimated back"


def study(seed: int) -> Study:
    base = paper.study("matched", {"deflate": False})
    base = replace(base, simulation=replace(base.simulation, seed=seed))
    return replace(
        base, title=_TITLE, printed=Printed(), truth=TRUTH, glossary=GLOSSARY, symbols=SYMBOLS
    )


def write_extract(folder: Path, seed: int) -> Path:
    model = Model(**TRUTH, year_end=True, grid="fine")  # type: ignore[arg-type]
    return write_simulated_firms(folder, model.economy(), model.delta, model.nu, seed)
