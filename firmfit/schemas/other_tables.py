"""Tables that users download beside ours, so that a load can say what it was given."""

from collections.abc import Iterable

# The columns that mark each table, of which it must have all, and what to do with it.
_TABLES: dict[tuple[str, ...], tuple[str, str]] = {
    ("linkdt",): (
        "the CRSP-Compustat link table",
        "No study needs it: leave it out, and load Fundamentals Annual (comp.funda).",
    ),
    ("permno", "ret"): (
        "a CRSP stock file",
        "The studies take prices from Compustat. To use returns, reduce them to one row for each "
        "firm and year, merge them yourself, and use `firmfit load panel`.",
    ),
    ("gvkey", "stype", "sid"): (
        "Compustat's segment table, with several rows a year",
        "Load Fundamentals Annual (comp.funda).",
    ),
    ("gvkey", "execid"): (
        "Execucomp, with a row for each executive",
        "Reduce it to one row for each gvkey and fyear, and load it with Fundamentals Annual.",
    ),
    ("gvkey", "prccm"): (
        "Compustat's monthly security table",
        "Fundamentals Annual has the prices that the studies use, as prcc_f and prcc_c.",
    ),
    ("gvkey", "prccd"): (
        "Compustat's daily security table",
        "Fundamentals Annual has the prices that the studies use, as prcc_f and prcc_c.",
    ),
    ("stkcd", "trddt"): ("CSMAR's daily trading table", "Load its financial statements instead."),
    ("stkcd", "trdmnt"): (
        "CSMAR's monthly trading table",
        "Load its financial statements instead.",
    ),
    ("stkcd", "accper"): ("a CSMAR table", "Use `firmfit load csmar`."),
    ("gvkey", "datadate"): ("a Compustat table", "Use `firmfit load compustat`."),
}
MARKS = frozenset(column for marks in _TABLES for column in marks)


def describe(name: str, columns: Iterable[str], loading: str = "") -> str | None:
    """What the table is and what to do, unless it is unknown or of the vendor that is `loading`."""
    present = {column.lower() for column in columns}
    for marks, (kind, advice) in _TABLES.items():
        # A merged download has the link's columns too, beside its statements.
        is_merged = marks[0] in ("linkdt", "permno") and present & {"datadate", "fyear"}
        if present >= set(marks) and not is_merged and advice != f"Use `firmfit load {loading}`.":
            return f"{name} is {kind}. {advice}"
    return None
