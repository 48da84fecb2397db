"""Studies to start from. `templates` holds each one's study file and model."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from firmfit.errors import InputError, unknown
from firmfit.files import replacing
from firmfit.papers import catalog
from firmfit.pipeline.solve import solve_study
from firmfit.results import Result
from firmfit.studies import study_file
from firmfit.tables import Table

TEMPLATES = Path(__file__).with_name("templates")
_FIRMS, _YEARS = 2000, 12
_FILES = {
    "study.toml": "The moments, and the parameters to estimate",
    "model.py": "The model",
    "panel.csv": "SYNTHETIC data from that model, until you have your own",
}


@dataclass(frozen=True, repr=False)
class NewStudy(Result):
    """The `files` that were written for the model `name`. `study` is the study file's path."""

    name: str
    study: str
    files: list[str]
    warnings: list[str]

    def heading(self) -> str:
        return f"Wrote the study {self.name}"

    def tables(self) -> list[Table]:
        rows = list(zip(self.files, _FILES.values(), strict=True))
        note = f"Next: `firmfit solve {self.study}`, then `firmfit estimate {self.study}`."
        return [Table("Files", ("File", "Holds"), rows, note)]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def names() -> list[str]:
    return sorted(path.stem for path in TEMPLATES.glob("*.toml"))


def write_study(name: str, folder: Path, seed: int) -> NewStudy:
    if name not in names():
        raise unknown("model", name, names(), "the gallery")
    paths = study, model, panel = [folder / file for file in _FILES]
    if existing := [str(path) for path in paths if path.exists()]:
        raise InputError(f"This would replace {', '.join(existing)}. Give another folder.")
    settings = study_file.read(TEMPLATES / f"{name}.toml")
    settings["model"] = TEMPLATES / f"{name}.py"
    opened = study_file.from_dict(settings, None, {}, catalog.built_in)
    solved = solve_study(replace(opened, grid="fine"), timed=False)
    frame = solved.simulate(_FIRMS, _YEARS, seed)
    with replacing(panel) as scratch:
        frame.write_csv(scratch)
    for path in (model, study):
        with replacing(path) as scratch:
            scratch.write_bytes((TEMPLATES / name).with_suffix(path.suffix).read_bytes())
    return NewStudy(name, str(study), list(map(str, paths)), solved.warnings)
