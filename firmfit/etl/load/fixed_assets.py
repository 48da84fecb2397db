"""From FN_Fn020's freely named items to each firm-year's real estate and total."""

from pathlib import Path

import polars as pl

from firmfit.etl.load import combine
from firmfit.etl.load.result import Ledger
from firmfit.etl.read import read_tables
from firmfit.etl.read.numbers import texts
from firmfit.etl.read.table import Layout, ReadOptions
from firmfit.files import replacing
from firmfit.schemas import csmar as fields
from firmfit.schemas.csmar import ASSET_CLASSES, IGNORED, OTHER, REAL_ESTATE, TOTAL
from firmfit.tables import Table

_KEYS = ["stkcd", "year"]
# name: (Fn02001, the field that holds the amount)
_MEASURES = {
    "gross": (1, "fn02013"),
    "accumulated": (2, "fn02013"),
    "depreciation": (2, "fn02004"),
}
# Items that are rounded one by one miss their total by far less than this share.
_ROUNDING = 1e-3


def classify(items: pl.DataFrame, overrides: Path | None, ledger: Ledger) -> pl.DataFrame:
    """Each item name as written (`fn02002`), with its plain `name`, `class` and `rows`."""
    counts = items["fn02002"].drop_nulls().value_counts(name="rows")
    names = [fields.plain_asset_name(written) for written in counts["fn02002"]]
    chosen = _read_overrides(overrides, ledger) if overrides else {}
    if unused := sorted(chosen.keys() - set(names)):
        ledger.warnings.append(f"{overrides} classes names that no item has: {_few(unused)}.")
    classes = {name: chosen.get(name) or fields.asset_class(name) for name in names}
    doubtful = sorted(
        name
        for name, kind in classes.items()
        if kind != REAL_ESTATE and name not in chosen and fields.hints_at_real_estate(name)
    )
    if doubtful:
        ledger.warnings.append(
            f"These asset names mention buildings or land but do not count as real estate: "
            f"{_few(doubtful)}. Check them, and override with --asset-classes."
        )
    return counts.with_columns(
        pl.Series("name", names, pl.String),
        pl.Series("class", [classes[name] for name in names], pl.String),
    )


def _few(names: list[str]) -> str:
    return "; ".join(names[:10]) + (f" and {len(names) - 10:,} more" if len(names) > 10 else "")


def _read_overrides(path: Path, ledger: Ledger) -> dict[str, str]:
    layout = Layout(str.lower, lambda name: name == "class", lambda _: True, ReadOptions())
    reading = read_tables(path, layout, "the columns name and class")
    ledger.reading.hashes.update(reading.hashes)
    chosen: dict[str, str] = {}
    for table in reading.tables:
        table.require("name")
        kinds = texts(table, "class").str.to_lowercase()
        odd = ~kinds.is_in(ASSET_CLASSES).fill_null(False)
        table.refuse("class", odd, "is not a class", f"Use {', '.join(ASSET_CLASSES)}.")
        names = map(fields.plain_asset_name, texts(table, "name").fill_null(""))
        clashes = [chosen.setdefault(n, kind) != kind for n, kind in zip(names, kinds, strict=True)]
        table.refuse("name", pl.Series(clashes, dtype=pl.Boolean), "has two classes", "Keep one.")
    return chosen


def _listing(classes: pl.DataFrame) -> pl.DataFrame:
    names = classes.group_by("name", "class").agg(pl.col("rows").sum())
    return names.sort("rows", "name", descending=[True, False])


def as_table(classes: pl.DataFrame, path: Path) -> Table:
    note = (
        f"All names are in {path}. To change a class, edit a copy and give it as --asset-classes."
    )
    return Table("Asset names", ("name", "class", "rows"), _listing(classes).rows(), note)


def write_classes(classes: pl.DataFrame, path: Path) -> None:
    with replacing(path) as scratch:
        # Without the byte-order mark, Excel garbles Chinese.
        scratch.write_text(_listing(classes).write_csv(), encoding="utf-8-sig")


def by_firm_year(items: pl.DataFrame, classes: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
    items = ledger.drop_all(
        items.join(classes.select("fn02002", "name", "class"), on="fn02002", how="left"),
        {
            "asset row that is not original value or depreciation": ~pl.col("fn02001")
            .is_in([1, 2])
            .fill_null(False),
            "asset row without a name": pl.col("name").is_null(),
            "asset subtotal or ignored name": pl.col("class") == IGNORED,
        },
    )
    amounts = [name for name in items.columns if fields.is_amount(name)]
    same = pl.struct(*_KEYS, "fn02001", "name", *amounts)
    items = ledger.drop(items, ~same.is_first_distinct(), "repeat of another row")

    totals = pl.col("fn02013").filter(pl.col("class") == TOTAL).drop_nulls()
    torn = (totals.n_unique().over(*_KEYS, "fn02001") > 1).alias("torn")
    items = items.with_columns(torn).with_columns(pl.col("torn").any().over(_KEYS))
    if (left_out := items.filter("torn")).height:
        ledger.warnings.append(
            f"Fixed assets left out for two different totals: {_which(left_out)}."
        )
    items = ledger.drop(items, pl.col("torn"), "asset row of a firm-year with two totals")

    result = items.select(_KEYS).unique()
    for measure, (code, amount) in _MEASURES.items():
        if amount in items:
            rows = items.filter(pl.col("fn02001") == code)
            result = result.join(_measure(rows, measure, amount, ledger), on=_KEYS, how="left")
    return combine.finished(result, _KEYS)


def _measure(rows: pl.DataFrame, measure: str, amount: str, ledger: Ledger) -> pl.DataFrame:
    def of(*kinds: str) -> pl.Expr:
        # Sorted, so that a sum's rounding does not depend on the order of rows.
        return pl.col(amount).filter(pl.col("class").is_in(kinds)).drop_nulls().sort()

    sums = rows.group_by(_KEYS).agg(
        stated=pl.when(of(TOTAL).n_unique() == 1).then(of(TOTAL).first()),
        itemised=pl.when(of(REAL_ESTATE, OTHER).len() > 0).then(of(REAL_ESTATE, OTHER).sum()),
        estate=of(REAL_ESTATE).sum(),
        estate_items=of(REAL_ESTATE).len(),
        blank_items=pl.col(amount).filter(pl.col("class") != TOTAL).null_count(),
    )
    stated, itemised, estate_items = pl.col("stated"), pl.col("itemised"), pl.col("estate_items")
    excess, slack = itemised - stated, _ROUNDING * stated.abs()
    summed = stated.is_null() & itemised.is_not_null() & (pl.col("blank_items") == 0)
    if (unstated := sums.filter(summed)).height:
        ledger.notes.append(
            f"{measure}_total is the sum of items, for lack of a total: {_which(unstated)}."
        )
    # Items that exceed their total overlap, as when a part of the buildings is listed again.
    overlapping = ((excess > slack) & (estate_items > 1)).fill_null(False)
    if (doubled := sums.filter(overlapping)).height:
        ledger.warnings.append(
            f"{measure}_real_estate is blank where the items add up to more than their total: "
            f"{_which(doubled)}. Class the repeated part as {IGNORED} with --asset-classes."
        )
    # No real-estate item means none only if the other items account for the whole total.
    known = pl.when(estate_items > 0).then(~overlapping).otherwise(excess.abs() <= slack)
    return sums.select(
        *_KEYS,
        pl.when(summed).then(itemised).otherwise(stated).alias(f"{measure}_total"),
        pl.when(known).then("estate").alias(f"{measure}_real_estate"),
    )


def _which(rows: pl.DataFrame) -> str:
    firm_years = rows.select(_KEYS).unique().sort(_KEYS)
    firm, year = firm_years.row(0)
    more = f" and {firm_years.height - 1:,} more firm-years" if firm_years.height > 1 else ""
    return f"{firm} in {year}{more}"
