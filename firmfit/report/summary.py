"""The sentences that open a report: what was estimated, how well it fits, what not to trust."""

import re

from firmfit.estimation.search import AGREEING_TO_STOP
from firmfit.pipeline import audit, estimate_notes
from firmfit.pipeline.estimate_file import Estimate
from firmfit.pipeline.estimate_notes import listed
from firmfit.pipeline.replicate import Replication


def summary(result: Replication) -> dict[str, str]:
    """Each paragraph, by the words that lead it."""
    estimate = result.estimate
    paragraphs = {"What was estimated.": _estimated(estimate) if estimate else _no_estimate(result)}
    if estimate:
        paragraphs["How well it fits."] = _fit(estimate)
    if result.audit:
        paragraphs["Against the paper."] = audit.summary(result.audit)
    doubts = _doubts(estimate) if estimate else []
    # A caveat's first sentence stands for it. The warnings have the rest.
    caveats = [
        x for x in (*result.study.caveats, *result.study.data_caveats) if x in result.warnings
    ]
    doubts = [*(re.split(r"(?<=\.) (?=[A-Z])", text)[0] for text in caveats), *doubts]
    if result.synthetic:
        doubts.insert(0, "The data are synthetic, so nothing here describes real firms.")
    if count := len(set(result.warnings)):
        doubts.append(f"Read the {_counted(count, 'warning')} below before you cite a figure.")
    if result.experiments and result.experiments.warnings:
        doubts.append("The experiments have warnings of their own.")
    paragraphs["What not to trust."] = " ".join(doubts) or "No check raised a warning."
    return paragraphs


def _counted(count: int, noun: str) -> str:
    return noun if count == 1 else f"{count} {noun}s"


def _estimated(estimate: Estimate) -> str:
    values = [f"{name} = {value:.3g}" for name, value in estimate.values.items()]
    moments = "one moment" if len(estimate.moments) == 1 else f"{len(estimate.moments)} moments"
    return (
        f"Fitted to {moments}, the simulated method of moments (SMM) gives {listed(values)}. "
        f"{estimate_notes.sample(estimate)}"
    )


def _no_estimate(result: Replication) -> str:
    if data := result.data:
        return (
            f"No model was. The report gives the {_counted(len(data.values), 'moment')} of a "
            f"sample of {data.size['rows']:,} firm-years of {data.size['firms']:,} firms."
        )
    return "Nothing: there are no targets. The model is solved at the study's own values."


def _fit(estimate: Estimate) -> str:
    moments = estimate.moments
    missed = {name: m for name, m in moments.items() if not m.fits}
    rule = "two standard errors" if estimate.has_errors else "10%"
    share = (
        f"{len(moments) - len(missed) or 'none'} of the {len(moments)} targets"
        if missed
        else "every target"
    )
    sentences = [f"The model is within {rule} of {share}."]
    if missed:

        def gap(name: str) -> float:
            m = missed[name]
            return abs(m.data - m.model) / (m.se or abs(m.data) or 1.0)

        worst = max(missed, key=gap)
        sentences.append(
            f"The largest gap is in {worst}: {missed[worst].data:.3g} in the data, against "
            f"{missed[worst].model:.3g} in the model."
        )
    if test := estimate.j_test:
        verdict = "rejects" if test.p < 0.05 else "does not reject"
        sentences.append(f"At the 5% level the J test {verdict} the model ({test.p_text}).")
    elif len(moments) == len(estimate.parameters) and not missed:
        sentences.append("With as many parameters as targets, that is no test of the model.")
    return " ".join(sentences)


def _doubts(estimate: Estimate) -> list[str]:
    doubts = estimate_notes.doubts(estimate)
    if estimate.restarts_agreeing < min(AGREEING_TO_STOP, len(estimate.restarts)):
        doubts.append("Too few restarts confirmed this fit to rule out another.")
    if not estimate.has_errors:
        doubts.append("The estimates have no standard errors, so their precision is unknown.")
    elif estimate.worst_case:
        doubts.append("The standard errors are upper bounds.")
    elif estimate.source == "published":
        doubts.append("The standard errors rest on a published covariance, and not on data.")
    if estimate.j_test and estimate.j_test.p < 0.05:
        doubts.append(
            "The errors take the rejected model to be right, so they understate the doubt."
        )
    return doubts
