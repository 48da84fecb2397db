"""Starting a study from the gallery."""

from pathlib import Path

from firmfit.api.common import Location
from firmfit.gallery import NewStudy, write_study


def new(name: str, folder: Location, *, seed: int = 0) -> NewStudy:
    """Write a study that runs as it is: study.toml, model.py, and a synthetic panel.csv.

    name: investment, cooper_haltiwanger, riddick_whited, risky_debt, long_term_debt, hopenhayn or
        policy_functions.
    folder: where to write. No file in it is replaced.
    seed: of the panel's draws.
    """
    return write_study(name, Path(folder), seed)
