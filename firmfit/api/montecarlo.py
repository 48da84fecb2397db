"""The Monte Carlo study of an estimator."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from firmfit.api.common import Location, StudyLike, data_folder, open_estimate, open_study
from firmfit.errors import InputError
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.moments import build_sample, sample_layout
from firmfit.pipeline.montecarlo import run_montecarlo
from firmfit.pipeline.montecarlo_file import MonteCarlo
from firmfit.pipeline.runtime import start_runtime
from firmfit.report import write_montecarlo
from firmfit.stats.layout import Layout
from firmfit.stats.panel import Panel


def montecarlo(
    study: StudyLike,
    estimate: Estimate | Location | None = None,
    *,
    samples: int = 200,
    data: Any = None,
    firms: int | None = None,
    years: int | None = None,
    restarts: int | None = None,
    seed: int = 0,
    device: str = "cpu",
    workers: int = 1,
    scheduler: str | None = None,
    out: Location | None = None,
    progress: bool = False,
) -> MonteCarlo:
    """Draw samples from an estimated model, estimate each, and report bias, spread and coverage.

    study: the one that was estimated. Its variant, options and settings are the estimate's.
    estimate: what `estimate` returned, or its file; by default estimate.json in `out`. Its
        parameters are the truth.
    samples, seed: how many to draw, and the seed of their draws.
    data: a folder or frame whose size, gaps and groups they get, in place of the estimate's.
    firms, years: the size of balanced panels to draw instead.
    restarts: give each sample the global search, with at most so many. By default it gets one
        local search, from the truth.
    out: a folder for montecarlo.json, montecarlo.html, and the journal from which a run resumes.
    device, workers, scheduler, progress: as for `estimate`.
    """
    for name, count, least in (
        ("samples", samples, 2),
        ("firms", firms, 10),
        ("years", years, 2),
        ("seed", seed, 0),
    ):
        if count is not None and (type(count) is not int or count < least):
            raise InputError(f"`{name}` must be a whole number, {least} or more, not {count!r}.")
    if (firms is None) != (years is None) or (firms and data is not None):
        raise InputError("Give --firms and --years together, and without --data.")
    if estimate is None and out is None:
        raise InputError("Give `estimate`, or `out`, the folder that holds estimate.json.")
    fit = open_estimate(estimate or Path(out or "") / "estimate.json")
    settings = fit.settings
    search = settings["search"] | ({} if restarts is None else {"restarts": restarts})
    fields = {"grid": settings["grid"], "cluster": settings["cluster"], "targets": [*fit.moments]}
    opened = open_study(
        study, fit.variant or None, settings["options"], seed=settings["seed"], data=data, **fields
    )
    opened = replace(fit.applied_to(opened), search=opened.search.changed(search))
    if firms and years:
        layout = Layout.balanced(firms, years)
    elif data is not None:
        with data_folder(data, opened) as folder:
            frame = build_sample(opened, folder).frame
        layout = sample_layout(opened, frame, Panel.from_frame(frame))
    elif settings["layout"]:
        layout = Layout(settings["layout"])
    else:
        raise InputError(
            "This estimate does not record a sample, so give the size of those to draw: --data DIR "
            "for your data's own, or --firms N --years N."
        )
    with start_runtime(device, workers, scheduler, out, progress) as runtime:
        result = run_montecarlo(opened, fit, layout, samples, seed, restarts is not None, runtime)
        if runtime.folder:
            result.save(runtime.folder / "montecarlo.json")
            write_montecarlo(opened, result, runtime.folder)
    return result
