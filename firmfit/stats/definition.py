"""What a moment is. One definition serves the data, each bootstrap draw and the model."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

from firmfit.errors import InputError, unknown
from firmfit.stats.terms import Condition, Factor, Term, parse_conditions, parse_term

if TYPE_CHECKING:
    from firmfit.stats.panel import Panel

INTERCEPT = "intercept"
# The statistics that are functions of means and covariances.
SECOND_ORDER = (
    *("var", "sd", "cov", "corr", "autocorr"),
    *("slope", "coefficient", "han_phillips", "han_phillips_sd"),
)
_COMMON_OPTIONS = {"stat", "of", "where", "absorb", "weight", "scale"}
_COMMON_OPTIONS |= {"trim", "winsorize", "cutoffs"}
_OPTIONS_BY_STAT: dict[str, set[str]] = {
    "mean": set(),
    "var": set(),
    "sd": set(),
    "skewness": set(),
    "cov": {"on", "lag"},
    "corr": {"on", "lag"},
    "autocorr": {"lag"},
    "share": {"above", "below"},
    "quantile": {"q"},
    "slope": {"on", "lag", "controls", "instruments", "partial"},
    "coefficient": {"on", "regressors"},
    "han_phillips": set(),
    "han_phillips_sd": set(),
}
# These stand for several moments, or for a function. A study file turns them into definitions.
COMPOSITE = ("regression", "policy", "python")


class UndefinedMoment(InputError):
    """The available rows do not determine the statistic."""


@dataclass(frozen=True)
class Moment:
    """A statistic of a firm-year panel.

    stat: mean, var, sd, skewness, cov, corr, autocorr, share, quantile, slope, coefficient,
        han_phillips or han_phillips_sd.
    of: the variable; for a slope, the dependent one.
    on: the second variable of cov and corr; the regressor whose slope is wanted.
    lag: years by which `on` is lagged; the order of an autocorrelation (default 1).
    controls: further regressors. instruments: for `on`, by two-stage least squares.
    regressors: all terms of a coefficient's regression, such as "lag(q)" or "q^2". `on` is one of
        them, or "intercept".
    where: the subsample, such as "issuance > 0" or "lag(size) < quantile(0.33)".
    partial: nuisance regressors, removed once like fixed effects; for long lists of dummies.
    absorb: fixed effects to remove first, such as "firm", "year" or "industry:year".
    weight: a variable of non-negative weights.
    q: the quantile's level. above, below: a share counts values strictly between them.
    trim, winsorize: a tail probability, or (low, high) levels, for each variable on its own.
    cutoffs: "estimated" adds the sampling error of the tails' cut-offs to the moment's, and "fixed"
        takes them as known. A study estimates them by default if its model is trimmed too.
    scale: multiplies the result.
    """

    stat: str
    of: str
    on: str | None = None
    lag: int | None = None
    controls: Sequence[str] = ()
    instruments: Sequence[str] = ()
    partial: Sequence[str] = ()
    absorb: Sequence[str] = ()
    weight: str | None = None
    q: float | None = None
    above: float | None = None
    below: float | None = None
    trim: float | Sequence[float] | None = None
    winsorize: float | Sequence[float] | None = None
    cutoffs: str | None = None
    scale: float = 1.0
    regressors: Sequence[str] = ()
    where: Sequence[str] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.stat, str) or self.stat not in _OPTIONS_BY_STAT:
            raise unknown("statistic", self.stat, (*_OPTIONS_BY_STAT, *COMPOSITE))
        for option in ("controls", "instruments", "partial", "absorb", "regressors", "where"):
            object.__setattr__(self, option, _names(option, getattr(self, option)))
        for option in ("trim", "winsorize"):
            object.__setattr__(self, option, _tail_levels(option, getattr(self, option)))
        self._check_types()
        self._check_options()

    def _check_types(self) -> None:
        for option in ("of", "on", "weight"):
            name = getattr(self, option)
            if not isinstance(name, str) and (name is not None or option == "of"):
                raise InputError(f"`{option}` must be a variable's name, not {name!r}.")
        for option in ("q", "above", "below", "scale"):
            number = getattr(self, option)
            if number is not None and not _is_number(number):
                raise InputError(f"`{option}` must be a finite number, not {number!r}.")
        least = 1 if self.stat == "autocorr" else 0
        if self.lag is not None and (type(self.lag) is not int or self.lag < least):
            raise InputError(f"`lag` must be a whole number, {least} or more, not {self.lag!r}.")

    def _check_options(self) -> None:
        allowed = _COMMON_OPTIONS | _OPTIONS_BY_STAT[self.stat]
        if unused := [option for option in self.to_dict() if option not in allowed]:
            raise InputError(f"`{unused[0]}` has no meaning for stat = {self.stat!r}. Remove it.")
        if "on" in allowed and self.on is None:
            raise InputError(f"stat = {self.stat!r} needs `on`, the second variable.")
        if self.stat == "quantile" and not (self.q is not None and 0 < self.q < 1):
            raise InputError("A quantile needs `q` strictly between 0 and 1, such as 0.5.")
        if self.stat == "share" and self.above is None and self.below is None:
            raise InputError("A share needs `above`, `below` or both.")
        if self.above is not None and self.below is not None and self.above >= self.below:
            raise InputError("A share counts values between `above` and `below`: swap the two.")
        if self.trim is not None and self.winsorize is not None:
            raise InputError("Give `trim` or `winsorize`, not both.")
        if self.cutoffs not in (None, "fixed", "estimated"):
            raise unknown("cutoffs", self.cutoffs, ("fixed", "estimated"))
        if self.scale == 0:
            raise InputError("`scale` cannot be zero. Leave it out to keep the moment's units.")
        if self.stat == "coefficient":
            self._check_regression()
        if keys := {"firm", "year"} & {condition.variable for condition in self.conditions}:
            raise InputError(
                f"`where` cannot use {keys.pop()}, which a stationary model lacks. Screen the "
                "sample under [sample]."
            )

    def _check_regression(self) -> None:
        if len(self.columns) == 1 or INTERCEPT in self.regressors:
            raise InputError(f"A regression needs a list of terms, other than the {INTERCEPT}.")
        if self.on not in (*self.regressors, INTERCEPT):
            raise unknown("regressor", self.on, (*self.regressors, INTERCEPT))
        if self.on == INTERCEPT and self.absorb:
            raise InputError("Fixed effects leave no intercept. Remove `absorb`, or this moment.")

    def with_estimated_cutoffs(self) -> "Moment":
        """Unless it has no tails to cut, or says itself how their cut-offs count."""
        return replace(self, cutoffs="estimated") if self.tails and not self.cutoffs else self

    @property
    def tails(self) -> dict[str, Any]:
        """The (low, high) quantile levels at which each variable is trimmed or winsorised."""
        levels = self.trim or self.winsorize
        return {name: levels for term in self.columns for name, _ in term} if levels else {}

    @property
    def columns(self) -> list[Term]:
        """`of`, and then its lags, the regressors, or `on`, the controls and the instruments."""
        if self.stat == "coefficient":
            return [parse_term(text) for text in (self.of, *self.regressors)]
        factors = [(self.of, 0)]
        if self.stat == "autocorr":
            factors.append((self.of, self.lag or 1))
        elif self.stat.startswith("han_phillips"):
            factors += [(self.of, 1), (self.of, 2)]
        elif self.on is not None:
            factors.append((self.on, self.lag or 0))
        factors += [(name, 0) for name in (*self.controls, *self.instruments)]
        return [(factor,) for factor in factors]

    @property
    def conditions(self) -> list[Condition]:
        return [condition for text in self.where for condition in parse_conditions(text)]

    @property
    def factors(self) -> list[Factor]:
        """Each variable and lag in the columns and the conditions."""
        in_conditions = [(condition.variable, condition.lag) for condition in self.conditions]
        return [factor for term in self.columns for factor in term] + in_conditions

    @property
    def variables(self) -> tuple[str, ...]:
        """Every column that the moment reads, apart from the panel's keys."""
        names = [name for name, _ in self.factors] + list(self.partial)
        if self.weight:
            names.append(self.weight)
        names += [part for effect in self.absorb for part in effect.split(":")]
        return tuple(name for name in dict.fromkeys(names) if name not in ("firm", "year"))

    def to_dict(self) -> dict[str, Any]:
        """The options that differ from their defaults, as a study file would give them."""
        defaults = {field.name: field.default for field in fields(self)}
        return {
            option: list(value) if isinstance(value, tuple) else value
            for option, value in vars(self).items()
            if value != defaults[option]
        }

    @classmethod
    def from_dict(cls, name: str, options: Mapping[str, Any]) -> "Moment":
        if not isinstance(options, Mapping) or not {"stat", "of"} <= set(options):
            raise InputError(
                f"Moment {name!r} needs `stat` and `of`, "
                f'as in {name} = {{ stat = "mean", of = "leverage" }}.'
            )
        known = [field.name for field in fields(cls)]
        for option in options:
            if option not in known:
                raise unknown("option", option, known, f"moment {name!r}")
        try:
            return cls(**options)
        except InputError as error:
            raise InputError(f"Moment {name!r}: {error}") from error


@dataclass(frozen=True)
class CustomMoment:
    """Any other statistic of a panel, such as a GMM estimate or a user's function.

    statistic: from a Panel with `variables` to a Statistic. The moment then shares the joint
        covariance with all others, and a model gives it by simulation, in the data's pattern.
    description: identifies the definition in a moments file, so it changes when that does.
    trim: the probability in each tail that it trims by itself.
    on_gpu: for a statistic of one variable, its value from a CuPy array by (year, firm) that is NaN
        where a firm is not seen, and from Population.read. If this is None or returns None, the
        panel comes to the host.
    """

    description: str
    variables: tuple[str, ...]
    statistic: Callable[["Panel"], Any]
    trim: float = 0.0
    on_gpu: Callable[[Any, Callable], float | None] | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"stat": "custom", "description": self.description}


Definition = Moment | CustomMoment


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _names(option: str, names: object) -> tuple[str, ...]:
    if isinstance(names, str):
        return (names,)
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        return tuple(names)
    raise InputError(f"`{option}` must be a list of variables' names, not {names!r}.")


def _tail_levels(option: str, tails: Any) -> tuple[float, float] | None:
    if tails is None:
        return None
    levels = (tails, 1 - tails) if _is_number(tails) else tails
    if (
        isinstance(levels, list | tuple)
        and len(levels) == 2
        and all(_is_number(level) for level in levels)
        and 0 <= levels[0] < levels[1] <= 1
    ):
        return float(levels[0]), float(levels[1])
    raise InputError(
        f"`{option}` must be a tail probability under 0.5, such as 0.01, or a pair of levels "
        f"such as [0.01, 0.99]; not {tails!r}."
    )
