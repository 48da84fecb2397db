"""Why some of Lei's (2023) printed figures differ from ours. The audit runs each of these."""

from dataclasses import replace
from functools import partial
from itertools import product
from math import exp, expm1, isclose, log

from firmfit.models import lei2023
from firmfit.models.engine.solution import Economy
from firmfit.papers.lei2023 import printed
from firmfit.papers.lei2023.study import study
from firmfit.pipeline.experiments import ExperimentContext
from firmfit.pipeline.explanations import Argument, Change, Explanation
from firmfit.pipeline.verdicts import Check, is_close
from firmfit.studies.study import Study

_READINGS = {
    "plus-one": "1 + debt is geometric",
    "from-one": "debt is shifted to start at 1, and is then geometric",
    "from-cash": "debt is shifted to start at the largest cash holding, and is then geometric",
    "from-zero": "debt is shifted to start at 0.001, and is then geometric",
    "two-sided": "cash and debt each have 20 geometric points, from 0.001",
}
_ON_THE_DEBT_GRID = [
    f"{source}/*"
    for source in (
        *("moments", "frictions", "tfp-loss", "decomposition", "levels"),
        *("two-estimates", "two-models", "tax-shield"),
    )
]
_PRINTED_ERROR = 0.005  # half of the last digit in Tables 3 and 5


def _with_debt_grid(name: str, current: Study) -> Study:
    return replace(current, model=study(f"debt-{name}", {}).model)


class _AtPrintedWages(lei2023.Model):
    """The eight economies of Table D.2, each at the wage nu * Y / N that its column implies."""

    def equilibrium(self) -> Economy:
        table = printed.TABLE_D2[printed.WITH if self.tau_shield else printed.WITHOUT]
        relaxed = [(True, False), (False, True), (True, True), (False, False)]
        column = relaxed.index((self.eta1 == 0, self.s == 1))
        return self.economy(self.nu * table["output"][column] / table["labor"][column])


def _at_printed_wages(current: Study) -> Study:
    return replace(current, model=replace(current.require_model(), build=_AtPrintedWages))


def _welfare_is_not_implied(context: ExperimentContext, check: Check) -> tuple[bool, str]:
    """From wage = labor_disutility * C and wage * N = nu * Y, utility is log(Y / N) - phi * N."""
    shield, _, part = check.name.partition(", ")
    if check.key.startswith("frictions"):
        column = dict(zip(printed.CHANGES, printed.TABLE_3[shield], strict=True))
    else:
        shield, index = printed.WITH, printed.PARTS.index(part)
        column = {name: row[index] for name, row in printed.TABLE_5.items()}
    disutility = context.values["labor_disutility"] * printed.TABLE_D2[shield]["labor"][-1]

    def welfare(output: float, labor: float) -> float:
        return 100 * expm1((output - labor) / 100 - disutility * expm1(labor / 100))

    # Output and labor may be anywhere within the audit's tolerance, and are rounded.
    ranges = [
        (x - 0.05 * abs(x) - _PRINTED_ERROR, x + 0.05 * abs(x) + _PRINTED_ERROR)
        for x in (column["output"], column["labor"])
    ]
    corners = [welfare(*corner) for corner in product(*ranges)]
    low, high = min(corners), max(corners)
    nearest = min(max(check.printed, low), high)
    return not is_close(check.printed, nearest), f"they imply {low:.2f} to {high:.2f}"


def _debt_is_not_determined(context: ExperimentContext, check: Check) -> tuple[bool, str]:
    """At one wage, two debt grids must give firms the same capital and yet different debt."""
    changes = {"eta1": 0.0, "tau_shield": 0.0} | ({"s": 1.0} if "both" in check.name else {})
    first, second = (
        context.with_study(model, grid="paper").economy(changes).aggregates
        for model in (context.study, _with_debt_grid("plus-one", context.study))
    )
    holds = isclose(first["capital"], second["capital"], rel_tol=1e-6)
    holds &= not is_close(first["debt"], second["debt"])
    evidence = (
        f"two debt grids give capital {first['capital']:.5f} and {second['capital']:.5f}, "
        f"with debt {first['debt']:.3f} and {second['debt']:.3f}"
    )
    return holds, evidence


def _breaks_the_scaling(context: ExperimentContext, check: Check) -> tuple[bool, str]:
    """Labor is proportional to 1 / phi, and other quantities to phi^(-nu / (1 - alpha))."""
    setting, _, name = check.name.partition(", change in ")
    values = context.values
    step = log(float(setting.partition(" = ")[2]) / values["labor_disutility"])
    exponent = {"labor": 1, "tfp": 0}.get(name, values["nu"] / (1 - values["alpha"]))
    implied = -100 * exponent * step
    before = dict(zip(printed.LEVELS, printed.TABLE_6[0][1], strict=True))[name]
    after = before * exp(check.printed / 100)
    rounding = 0.1 if name == "utility" else 0.05 * (1 / before + 1 / after)
    nearest = min(max(check.printed, implied - rounding), implied + rounding)
    return not is_close(check.printed, nearest), f"it is {implied:.2f}"


EXPLANATIONS: list[Explanation] = [
    *(
        Change(
            f"debt-{name}",
            f"Appendix B.1's one debt grid for all firms, read so that {reading}.",
            _ON_THE_DEBT_GRID,
            study=partial(_with_debt_grid, name),
            variants=["slope"],
        )
        for name, reading in _READINGS.items()
    ),
    Change(
        "printed-wages",
        "The labor market is not cleared. Each economy is solved at the wage that the output and "
        "labor of Table D.2 imply, so that only the firms' response to that wage is ours.",
        ["frictions/*", "decomposition/*", "levels/*change in*"],
        study=_at_printed_wages,
        variants=["slope"],
    ),
    Argument(
        "market-clearing",
        "Where the labor market clears, utility is the log of output per hour less the disutility "
        "of the hours, plus a constant. So no equilibrium gives this welfare together with the "
        "changes in output and labor that are printed beside it, even if each is off by 5%.",
        [
            "frictions/*welfare",
            *(f"decomposition/welfare, {part}" for part in printed.PARTS[:3]),
        ],
        condition=_welfare_is_not_implied,
        variants=["slope"],
    ),
    Argument(
        "irrelevant-debt",
        "With free equity and no tax shield, firms are indifferent about their debt (Modigliani "
        "and Miller 1958). The model does not determine this figure; a solver's tie-breaking does.",
        [f"levels/{printed.WITHOUT}, {relaxed}, debt" for relaxed in ("free equity", "both")],
        condition=_debt_is_not_determined,
        variants=["slope"],
    ),
    Argument(
        "scaling",
        "The disutility of labor only scales the economy, so the printed equations give this "
        "change in closed form. Only a grid's error can make it differ.",
        ["robustness/labor_disutility*"],
        condition=_breaks_the_scaling,
        variants=["slope"],
    ),
]
