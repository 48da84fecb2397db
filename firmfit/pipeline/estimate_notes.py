"""The notes under a table of estimates: the sample, the weights, the errors and the clustering."""

from collections.abc import Mapping, Sequence

from firmfit.pipeline.estimate_file import Estimate

_WEIGHTS = {
    "optimal": "the inverse of their covariance matrix",
    "diagonal": "the inverses of their variances",
    "identity": "the identity matrix",
    "relative": "the inverses of their squared values",
    "given": "a given matrix",
}


def listed(items: Sequence[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else "".join(items)


def sample(estimate: Estimate) -> str:
    if estimate.source == "published":
        return "The targets are published moments."
    kind = "SYNTHETIC sample" if estimate.synthetic else "sample"
    if not (size := estimate.settings.get("sample")):
        return f"The estimate's file does not record the size of its {kind}."
    return f"The {kind} has {size['rows']:,} firm-years of {size['firms']:,} firms."


def weights(estimate: Estimate) -> str:
    return f"Moments are weighted by {_WEIGHTS.get(estimate.weights, estimate.weights)}."


def errors(estimate: Estimate) -> str:
    if estimate.worst_case:
        return (
            "Standard errors, in parentheses, are the largest that the targets' unknown "
            "correlations allow."
        )
    if not estimate.has_errors:
        return "The targets have no covariance, so these estimates have no standard errors."
    if estimate.source == "published":
        return "Standard errors, in parentheses, are from the targets' published covariance."
    by = listed([column.strip() for column in estimate.settings["cluster"].split(",")])
    return f"Standard errors, in parentheses, are clustered by {by}."


def doubts(estimate: Estimate) -> list[str]:
    flagged: dict[str, list[str]] = {}
    for name, parameter in estimate.parameters.items():
        for flag in filter(None, parameter.status.split("; ")):
            flagged.setdefault(flag, []).append(name)
    sentences = [] if estimate.converged else ["The search did not converge."]
    for flag, names in flagged.items():
        if len(names) == 1:
            sentences.append(f"The estimate of {names[0]} is {flag}.")
        else:
            sentences.append(
                f"The estimates of {listed(names)} are {flag.replace('its', 'their')}."
            )
    return sentences


def method(estimate: Estimate) -> list[str]:
    return [sample(estimate), weights(estimate), errors(estimate), *estimate.covariance_caveats]


def by_column(sentences: Mapping[str, Sequence[str]]) -> str:
    """Each column's sentences. One that does not hold for all is led by its columns' headings."""
    columns: dict[str, list[str]] = {}
    for heading, own in sentences.items():
        for sentence in own:
            columns.setdefault(sentence, []).append(heading)
    groups: dict[str, list[str]] = {"": []}
    for sentence, headings in columns.items():
        lead = "" if len(headings) == len(sentences) else f"{listed(headings)}: "
        groups.setdefault(lead, []).append(sentence)
    return " ".join(lead + " ".join(group) for lead, group in groups.items() if group)


def of_moments(estimate: Estimate) -> list[str]:
    """As `method`, for a table whose errors are the data's."""
    if estimate.source == "data":
        return method(estimate)
    said = ["Standard errors are in parentheses."] if estimate.has_errors else []
    return [sample(estimate), weights(estimate), *said, *estimate.covariance_caveats]
