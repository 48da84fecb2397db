"""The catalogue of built-in papers: the only place outside their own folders that names them.

A paper's package has the modules `study` (VARIANTS and study()), `glossary` (GLOSSARY and any
SYMBOLS) and `experiments` (EXPERIMENTS). Each is imported on first use, so that --help can list
the papers.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from firmfit.errors import InputError, unknown

if TYPE_CHECKING:
    from firmfit.pipeline.experiments import Experiment
    from firmfit.studies.splits import SplitTable
    from firmfit.studies.study import Study

PAPERS = ("lei2023", "catherine2022", "hennessy2007", "yi2024", "bond2009")
_DEMO = "lei2023"


def _module(paper: str, name: str) -> ModuleType:
    if paper not in PAPERS:
        raise unknown("study", paper, [*PAPERS, "FILE.toml"])
    return import_module(f"firmfit.papers.{paper}.{name}")


def variants(paper: str) -> tuple[str, ...]:
    """The paper's variants. The first is the default, and its main specification."""
    return tuple(_module(paper, "study").VARIANTS)


def built_in(
    paper: str, variant: str | None = None, options: Mapping[str, Any] | None = None
) -> "Study":
    known = variants(paper)
    if variant is not None and variant not in known:
        raise unknown("variant", variant, known, paper)
    study: Study = _module(paper, "study").study(variant or known[0], dict(options or {}))
    names = _module(paper, "glossary")
    return replace(study, glossary=names.GLOSSARY, symbols=getattr(names, "SYMBOLS", {}))


def experiments(study: "Study") -> dict[str, "Experiment"]:
    """The experiments of the paper whose model the study uses; none for a user's own model."""
    if study.model is None or study.model.file is not None:
        return {}
    paper = study.model.name
    known = dict(_module(paper, "experiments").EXPERIMENTS)
    if study.variant == variants(paper)[0]:
        return known
    # An experiment's printed figures are those of the main specification.
    return {name: replace(experiment, audit=None) for name, experiment in known.items()}


def splits(study: "Study") -> Sequence["SplitTable"]:
    """The tables of sample splits of the paper whose model the study uses, from its SPLITS."""
    model = study.require_model()
    found = () if model.file else getattr(_module(model.name, "study"), "SPLITS", ())
    if not found:
        raise InputError(
            f"{study.name} has no built-in splits. Estimate each sample, and give the estimates to "
            "`firmfit table`."
        )
    return found


def demo() -> ModuleType:
    """The module with the demo's study(seed) and write_extract(folder, seed)."""
    return _module(_DEMO, "demo")
