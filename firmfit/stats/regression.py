"""Regressions that are reported in full, as linearmodels results, and a study's analyses."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from firmfit.stats.definition import UndefinedMoment
from firmfit.stats.panel import Panel
from firmfit.tables import Figure, Table

if TYPE_CHECKING:
    from linearmodels.iv.results import AbsorbingLSResults


@dataclass
class Analyses:
    """What a study reports about its sample, beyond the moments."""

    tables: list[Table] = field(default_factory=list)
    regressions: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)  # ready for JSON
    skipped: dict[str, str] = field(default_factory=dict)  # the reason for each missing part
    warnings: list[str] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)


def regress(
    panel: Panel,
    of: str,
    on: Sequence[str],
    absorb: Sequence[str],
    partial: Sequence[str] = (),
    weight: str | None = None,
) -> "AbsorbingLSResults":
    """Least squares on the complete rows. The arguments mean what they do in a Moment, and as there
    the standard errors are clustered by firm with no small-sample factor."""
    import pandas as pd
    from linearmodels.iv.absorbing import AbsorbingLS
    from linearmodels.panel.utility import AbsorbingEffectError

    numbers = pd.DataFrame({name: panel.column(name) for name in (of, *on, *partial)})
    groups = pd.DataFrame({effect: panel.groups(effect) for effect in absorb})
    weights = np.ones(panel.rows) if weight is None else panel.column(weight)
    rows = (numbers.notna().all(axis=1) & (groups >= 0).all(axis=1)).to_numpy() & (weights > 0)
    firms = panel.firm[rows]
    if len(np.unique(firms)) <= len(on):
        raise UndefinedMoment(f"only {len(np.unique(firms))} firms have all of its variables.")
    numbers = numbers[rows]
    nuisance = [name for name in partial if numbers[name].any()]
    effects = pd.concat([groups[rows].astype("category"), numbers[nuisance]], axis=1)
    try:
        model = AbsorbingLS(
            numbers[of],
            numbers[list(on)],
            absorb=effects,
            weights=None if weight is None else pd.Series(weights[rows], index=numbers.index),
        )
        return model.fit(
            cov_type="clustered",
            clusters=firms,
            method="lsmr",
            absorb_options={"atol": 1e-12, "btol": 1e-12, "conlim": 0, "maxiter": 50_000},
            use_cache=False,
        )
    except (AbsorbingEffectError, np.linalg.LinAlgError) as error:
        raise UndefinedMoment(
            f"its regressors ({', '.join(on)}) are collinear once the effects are removed."
        ) from error
