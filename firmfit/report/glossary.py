"""The report's glossary: what a study's parameters, moments and variables mean."""

from collections.abc import Mapping
from typing import Any

from firmfit.report.page import Verbatim
from firmfit.studies.study import Study
from firmfit.tables import Table

_STATISTICS = {
    "mean": "Mean of {of}",
    "var": "Variance of {of}",
    "sd": "Standard deviation of {of}",
    "skewness": "Skewness of {of}",
    "cov": "Covariance of {of} and {on}",
    "corr": "Correlation of {of} and {on}",
    "autocorr": "Autocorrelation of {of}",
    "share": "Share of firm-years with {of}",
    "quantile": "The {q:g} quantile of {of}",
    "slope": "Slope of {of} on {on}",
    "coefficient": "Coefficient of {on} in a regression of {of}",
    "han_phillips": "Han-Phillips autoregressive coefficient of {of}",
    "han_phillips_sd": "Standard deviation of the shock in the Han-Phillips autoregression of {of}",
    "custom": "{description}",
}
_CLAUSES = {
    "regressors": " on {}",
    "above": " above {}",
    "below": " below {}",
    "lag": ", at lag {}",
    "controls": ", controlling for {}",
    "instruments": ", instrumented by {}",
    "where": ", where {}",
    "absorb": ", less effects of {}",
    "weight": ", weighted by {}",
    "trim": ", trimmed at {}",
    "winsorize": ", winsorised at {}",
    "scale": ", times {}",
}


def in_words(definition: Mapping[str, Any]) -> str:
    """A moment's definition, as Moment.to_dict gives it."""

    def shown(value: Any) -> str:
        if isinstance(value, list):
            return " and ".join(map(shown, value))
        return value if isinstance(value, str) else f"{value:g}"

    words = _STATISTICS[definition["stat"]].format_map(definition)
    for key, clause in _CLAUSES.items():
        if key in definition:
            words += clause.format(shown(definition[key]))
    if "partial" in definition:
        words += f", with {len(definition['partial'])} further regressors"
    return words


def glossary(study: Study) -> list[Verbatim]:
    meanings = {name: f"In SQL: {sql}" for name, sql in study.data.variables.items()}
    for name, text in study.glossary.items():
        meanings[name] = ". ".join(line.strip().rstrip(".") for line in text.strip().splitlines())
    labels = study.labels
    parameters = [
        (name, meanings.pop(name, ""), labels.symbols.get(name, ""))
        for name in (study.model.defaults if study.model else ())
        if name in meanings or name in study.symbols
    ]
    moments = []
    for name, moment in {**study.model_moments, **study.data.moments}.items():
        on_data, on_model = moment.to_dict(), study.model_moments.get(name, moment).to_dict()
        untrimmed = {key: value for key, value in on_data.items() if key != "trim"}
        sentences = [in_words(on_data)]
        if in_words(on_model) != in_words(on_data):
            if in_words(on_model) == in_words(untrimmed):
                sentences.append("Not trimmed in the model")
            else:
                sentences.append(f"In the model: {in_words(on_model)}")
        moments.append((name, meanings.pop(name, ""), ". ".join(sentences)))
    tables = [
        Table("Glossary: parameters", ("Name", "Meaning", "Symbol"), parameters),
        Table("Glossary: moments", ("Name", "Meaning", "Definition"), moments),
        Table("Glossary: variables and aggregates", ("Name", "Meaning"), list(meanings.items())),
    ]
    return [Verbatim(table) for table in tables if table.rows]
