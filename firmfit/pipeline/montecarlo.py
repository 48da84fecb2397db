"""The stage that draws samples from an estimated model, and estimates each as the data were."""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from firmfit.errors import InputError, ModelError
from firmfit.estimation import smm
from firmfit.estimation.constraints import Constraint
from firmfit.estimation.fit import Fit
from firmfit.estimation.journal import Journal
from firmfit.estimation.problem import Problem
from firmfit.estimation.search import Search
from firmfit.estimation.workers import Failure, Outcome, SerialRunner
from firmfit.files import code_fingerprint
from firmfit.models.engine.device import using
from firmfit.models.engine.solution import Economy
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.montecarlo_file import MonteCarlo, SampleEstimate, summarise
from firmfit.pipeline.runtime import Runtime
from firmfit.progress import Progress
from firmfit.stats.covariance import Method, critical_value
from firmfit.stats.data import Measured, measure
from firmfit.stats.definition import Moment
from firmfit.stats.layout import Layout, group_columns
from firmfit.stats.model import model_variables
from firmfit.stats.weights import Weights, weight_matrix
from firmfit.studies.grids import Grids
from firmfit.studies.study import Study, constraints_of
from firmfit.tables import Values


@dataclass(frozen=True)
class _EstimateSample:
    """From a sample's number to its estimate, as numbers. It can be sent to a worker.

    grids: those of the estimator. drawn_on: the grid that the samples come from.
    """

    grids: Grids
    drawn_on: str
    truth: Values
    layout: Layout
    method: Method
    weights: Weights
    bounds: Mapping[str, Sequence[float]]
    constraints: Sequence[Constraint]
    search: Search
    is_global: bool
    seed: int

    @cached_property
    def economies(self) -> tuple[Economy, Economy]:
        """The true model on the grid that is drawn from, and on the estimator's main grid."""
        main = self.grids.main
        drawn, searched = (
            replace(main, grid=g).economy(self.truth) for g in (self.drawn_on, main.grid)
        )
        if not (isinstance(drawn, Economy) and isinstance(searched, Economy)):
            raise InputError(
                f"{main.model.name} returns moments, so it has no firms to draw samples of. End it "
                "with `return firms.observe(...)`."
            )
        return drawn, searched

    def prepare(self) -> None:
        """Solve the true model, before a batch of samples would each set out to."""
        _ = self.economies

    def measured(self, number: int) -> Measured:
        main = self.grids.main
        moments = {
            name: moment.with_estimated_cutoffs() if isinstance(moment, Moment) else moment
            for name, moment in main.definitions.items()
        }
        variables = list(dict.fromkeys(x for m in moments.values() for x in model_variables(m)))
        groups = group_columns(moments.values(), self.method.dimensions)
        # A stream of its own, so that no sample repeats the model's simulated firms.
        seed = int(np.random.SeedSequence([self.seed, number, 1]).generate_state(1, np.uint64)[0])
        with using(main.device):
            panel = self.layout.draw(self.economies[0], variables, groups, seed)
        return measure(panel, moments, replace(self.method, seed=seed))

    def fit(self, number: int) -> Fit:
        measured = self.measured(number)
        grids = self.grids.observed(measured.patterns, seed_offset=number + 1)
        scheme = self.weights if isinstance(self.weights, str) else "given"
        problem = Problem(
            function=grids.main,
            bounds=self.bounds,
            data=measured.values,
            weights=weight_matrix(self.weights, measured.values, measured.covariance),
            weights_name=scheme,
            covariance=measured.covariance,
            noise=grids.main.simulation_covariance,
            constraints=self.constraints,
            coarse=grids.coarse,
            fine=grids.fine,
            critical_value=critical_value(measured.clusters),
        )
        difference = np.zeros(len(problem.data))
        if grids.fine:  # the first round of the correction, which the truth gives for free
            fine, main = map(grids.main.usable_moments, self.economies)
            difference = np.subtract(fine, main)
        truth = smm.Truth(self.truth, difference, is_start=not self.is_global)
        return smm.estimate(problem, self.search, number, SerialRunner(), Progress(), truth=truth)

    def __call__(self, sample: Mapping[str, float]) -> list[float]:
        try:
            return SampleEstimate.of(self.fit(int(sample["sample"])), self.truth).as_numbers()
        except InputError as error:
            raise ModelError(str(error), "it could not be estimated") from error


def run_montecarlo(
    study: Study,
    estimate: Estimate,
    layout: Layout,
    samples: int,
    seed: int,
    is_global: bool,
    runtime: Runtime,
) -> MonteCarlo:
    """`study` is at the `estimate`. Each sample's result depends on `seed` and its number alone."""
    settings, model = estimate.settings, study.require_model()
    study = replace(study, finish_on_fine=estimate.grid_correction is not None)
    weights = (
        settings.get("weights", study.weights) if estimate.weights == "given" else estimate.weights
    )
    if estimate.source == "published" and estimate.weights == "relative":
        weights = "optimal"  # the default for data, as relative weights are for printed moments
    task = _EstimateSample(
        grids=Grids.of(study, runtime.device),
        drawn_on="fine" if model.has_grids else study.grid,
        truth=estimate.values,
        layout=layout,
        method=Method(**settings["covariance"] or {}, cluster=study.cluster),
        weights=weights or "optimal",
        bounds=study.bounds,
        constraints=constraints_of(study),
        search=study.search,
        is_global=is_global,
        seed=seed,
    )
    runtime.progress.stage("Solving the true model")
    warnings = _differences_from_the_estimate(study, estimate)
    local = replace(task)  # a copy, so that no solved model is sent to the workers
    try:
        task.grids.main.usable_moments(local.economies[0])
    except InputError as error:
        if estimate.grid_correction or task.drawn_on == study.grid:
            raise
        task = replace(task, drawn_on=study.grid)
        local = replace(task)
        warnings.append(
            f"The samples are drawn from the {study.grid} grid, so its error does not show here. "
            f"The fine grid has no usable solution at the estimate: {error}"
        )
    local.measured(0)  # a mistake stops the run here, and not once in each sample
    outcomes = _run(local if isinstance(runtime.runner, SerialRunner) else task, samples, runtime)

    failed = [outcome for outcome in outcomes if isinstance(outcome, Failure)]
    estimates = [SampleEstimate.from_numbers(x) for x in outcomes if not isinstance(x, Failure)]
    if len(estimates) < 2:
        raise InputError(f"Only {len(estimates)} samples could be estimated. {failed[0].message}")
    if failed:
        message = Counter(failure.message for failure in failed).most_common(1)[0][0]
        warnings.append(
            f"{len(failed)} of {samples} samples could not be estimated. They count as not "
            f"covered, and are left out of the other columns. {message}"
        )
    design = {
        "firms": layout.firms,
        "rows": layout.rows,
        "drawn_on": task.drawn_on,
        "estimated_on": settings["final_grid"],
        "weights": weights if isinstance(weights, str) else "given",
        "search": "global" if is_global else "local",
        "seed": seed,
    }
    return summarise(study.label, estimate, estimates, samples, design, warnings)


def _run(task: _EstimateSample, samples: int, runtime: Runtime) -> list[Outcome]:
    """Each sample's outcome. Those that a journal holds are not estimated again."""
    journal, done = None, {}
    if runtime.folder:
        identity = {
            **task.grids.main.identity(),
            "estimator code": code_fingerprint(("estimation", "pipeline")),
            "estimate": [task.truth, task.bounds, [c.text for c in task.constraints]],
            "sample": hashlib.sha256(task.layout.text.encode()).hexdigest(),
            "weights": [
                task.weights if isinstance(task.weights, str) else repr(task.weights),
                asdict(task.method),
            ],
            "search settings": [asdict(task.search), task.is_global, task.grids.fine is not None],
            "seed": task.seed,
        }
        journal = Journal(runtime.folder / "montecarlo", identity)
        done = {int(key[0]): outcome for key, outcome in journal.on_grid().items()}
        for note in [*journal.notes, *([f"Going on from {len(done)} samples."] if done else [])]:
            runtime.progress.note(note)
    pending = [number for number in range(samples) if number not in done]
    runtime.progress.stage(f"Estimating {len(pending):,} samples", len(pending))
    for index, outcome in runtime.runner.run(task, [{"sample": number} for number in pending]):
        done[pending[index]] = outcome
        if journal:
            journal.record((pending[index],), outcome)
        runtime.progress.advance(what=f"{len(done):,} done")
    return [done[number] for number in range(samples)]


def _differences_from_the_estimate(study: Study, estimate: Estimate) -> list[str]:
    warnings = []
    on_data = {name: moment.to_dict() for name, moment in study.data.moments.items()}
    if names := [n for n in study.targets if on_data.get(n) != study.model_moments[n].to_dict()]:
        warnings.append(
            f"The samples are measured with the model's definition of {', '.join(names)}. So any "
            "bias from the data's own definition, such as its trimming, does not show here."
        )
    if estimate.first_step:
        warnings.append(
            f"The first step's {', '.join(estimate.first_step)} is held at its true value, so its "
            "sampling error does not show here."
        )
    return warnings
