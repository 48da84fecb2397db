"""What a paper's author declares about its printed figures. `audit` says how to use these."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from firmfit.pipeline.experiments import Experiment, ExperimentContext
from firmfit.pipeline.verdicts import Check
from firmfit.studies.study import Study
from firmfit.tables import Values


@dataclass(frozen=True)
class Explanation:
    """name: a few words with hyphens; the experiment `why-NAME` repeats it.

    statement: whole sentences, which the report shows beside the verdict.
    figures: the keys of those that it concerns, where * stands for any text.
    variants: those of the study to which it applies; by default all.
    if_sensitive: also try it on figures that are sensitive to the grid, which keep that verdict.
    """

    name: str
    statement: str
    figures: Sequence[str]
    variants: Sequence[str] = field(default=(), kw_only=True)
    if_sensitive: bool = field(default=False, kw_only=True)

    def covers(self, key: str) -> bool:
        return any(fnmatchcase(key, pattern) for pattern in self.figures)

    def applies_to(self, study: Study) -> bool:
        return not self.variants or study.variant in self.variants


@dataclass(frozen=True, kw_only=True)
class Change(Explanation):
    """Our figures computed again, with something changed.

    parameters: new values, as --set gives them. grid: on which it is solved.
    study: any other change, such as to a moment's definition.
    measure: computes the figures, by key, where the audit's own way will not do.
    """

    parameters: Values = field(default_factory=dict)
    grid: str = "paper"
    study: Callable[[Study], Study] | None = None
    measure: Callable[[ExperimentContext], Mapping[str, float | None]] | None = None


@dataclass(frozen=True, kw_only=True)
class Argument(Explanation):
    """A reason why the printed model cannot give a printed figure.

    condition: for one figure, whether the argument rules it out, and the numbers that say so.
    """

    condition: Callable[[ExperimentContext, Check], tuple[bool, str]]


@dataclass(frozen=True)
class Input(Explanation):
    """Figures that we took from the paper or calibrated to, so that a match shows nothing."""


@dataclass(frozen=True, kw_only=True)
class Repetition(Experiment):
    """The experiment that repeats an explanation, and by which the audit finds it."""

    explanation: Explanation
