"""The Compustat item dictionary: labels, legacy numbers, near-equivalents and column types."""

import re

LABELS: dict[str, str] = {
    "gvkey": "Global Company Key",
    "datadate": "Data Date",
    "fyear": "Data Year - Fiscal",
    "fyr": "Fiscal Year-end Month",
    "indfmt": "Industry Format",
    "datafmt": "Data Format",
    "consol": "Level of Consolidation - Company Annual Descriptor",
    "popsrc": "Population Source",
    "costat": "Active/Inactive Status Marker",
    "curcd": "ISO Currency Code",
    "conm": "Company Name",
    "tic": "Ticker Symbol",
    "cusip": "CUSIP",
    "cik": "CIK Number",
    "exchg": "Stock Exchange Code",
    "fic": "Current ISO Country Code - Incorporation",
    "loc": "Current ISO Country Code - Headquarters",
    "state": "State/Province",
    "county": "County Code",
    "city": "City",
    "addzip": "Postal Code",
    "ipodate": "Company Initial Public Offering Date",
    "sic": "Standard Industry Classification Code",
    "sich": "Standard Industrial Classification - Historical",
    "naics": "North American Industry Classification Code",
    "naicsh": "North America Industrial Classification System - Historical",
    "act": "Current Assets - Total",
    "ap": "Accounts Payable - Trade",
    "aqc": "Acquisitions",
    "at": "Assets - Total",
    "capx": "Capital Expenditures",
    "capxv": "Capital Expend Property, Plant and Equipment Schd V",
    "ceq": "Common/Ordinary Equity - Total",
    "ch": "Cash",
    "che": "Cash and Short-Term Investments",
    "cogs": "Cost of Goods Sold",
    "csho": "Common Shares Outstanding",
    "dlc": "Debt in Current Liabilities - Total",
    "dltis": "Long-Term Debt - Issuance",
    "dltr": "Long-Term Debt - Reduction",
    "dltt": "Long-Term Debt - Total",
    "dp": "Depreciation and Amortization",
    "dpacb": "Depreciation (Accumulated) - Buildings",
    "dpact": "Depreciation, Depletion and Amortization (Accumulated)",
    "dv": "Cash Dividends (Cash Flow)",
    "dvc": "Dividends Common/Ordinary",
    "dvp": "Dividends - Preferred/Preference",
    "dvt": "Dividends - Total",
    "ebit": "Earnings Before Interest and Taxes",
    "ebitda": "Earnings Before Interest",
    "emp": "Employees",
    "fatb": "Property, Plant, and Equipment - Buildings at Cost",
    "fatc": "Property, Plant, and Equipment - Construction in Progress at Cost",
    "fate": "Property, Plant, and Equipment - Machinery and Equipment at Cost",
    "fatl": "Property, Plant, and Equipment - Leases at Cost",
    "fatn": "Property, Plant, and Equipment - Natural Resources at Cost",
    "fato": "Property, Plant, and Equipment - Other at Cost",
    "fatp": "Property, Plant, and Equipment - Land and Improvements at Cost",
    "gdwl": "Goodwill",
    "ib": "Income Before Extraordinary Items",
    "intan": "Intangible Assets - Total",
    "invt": "Inventories - Total",
    "lct": "Current Liabilities - Total",
    "lt": "Liabilities - Total",
    "mrc1": "Rental Commitments - Minimum - 1st Year",
    "mrc2": "Rental Commitments - Minimum - 2nd Year",
    "mrc3": "Rental Commitments - Minimum - 3rd Year",
    "mrc4": "Rental Commitments - Minimum - 4th Year",
    "mrc5": "Rental Commitments - Minimum - 5th Year",
    "mrct": "Rental Commitments - Minimum - 5 Year Total",
    "mrcta": "Thereafter Portion of Leases",
    "ni": "Net Income (Loss)",
    "np": "Notes Payable - Short-Term Borrowings",
    "oancf": "Operating Activities - Net Cash Flow",
    "oiadp": "Operating Income After Depreciation",
    "oibdp": "Operating Income Before Depreciation",
    "ppegt": "Property, Plant and Equipment - Total (Gross)",
    "ppent": "Property, Plant and Equipment - Total (Net)",
    "prcc_c": "Price Close - Annual - Calendar",
    "prcc_f": "Price Close - Annual - Fiscal",
    "prstkc": "Purchase of Common and Preferred Stock",
    "pstk": "Preferred/Preference Stock (Capital) - Total",
    "pstkl": "Preferred Stock - Liquidating Value",
    "pstkrv": "Preferred Stock - Redemption Value",
    "rdip": "In Process R&D Expense",
    "rect": "Receivables - Total",
    "revt": "Revenue - Total",
    "sale": "Sales/Turnover (Net)",
    "seq": "Stockholders Equity - Parent",
    "sppe": "Sale of Property",
    "sstk": "Sale of Common and Preferred Stock",
    "txdb": "Deferred Taxes (Balance Sheet)",
    "txditc": "Deferred Taxes and Investment Tax Credit",
    "txt": "Income Taxes - Total",
    "xint": "Interest and Related Expense - Total",
    "xlr": "Staff Expense - Total",
    "xrd": "Research and Development Expense",
    "xrent": "Rental Expense",
    "xsga": "Selling, General and Administrative Expense",
}

# What a sample may use in place of an item that the download lacks altogether.
SUBSTITUTES: dict[str, str] = {"capxv": "capx", "ebitda": "oibdp", "sale": "revt"}

LEGACY_NUMBERS: dict[int, str] = {
    1: "che", 2: "rect", 3: "invt", 4: "act", 5: "lct", 6: "at", 7: "ppegt", 8: "ppent",
    9: "dltt", 12: "sale", 13: "oibdp", 14: "dp", 15: "xint", 18: "ib", 19: "dvp", 21: "dvc",
    24: "prcc_c", 25: "csho", 30: "capxv", 33: "intan", 34: "dlc", 41: "cogs", 46: "xrd",
    47: "xrent", 60: "ceq", 70: "ap", 74: "txdb", 96: "mrc1", 107: "sppe", 108: "sstk",
    115: "prstkc", 127: "dv", 128: "capx", 164: "mrc2", 165: "mrc3", 166: "mrc4", 167: "mrc5",
    172: "ni", 189: "xsga", 196: "dpact", 199: "prcc_f", 206: "np", 253: "dpacb", 260: "fatp",
    261: "fatn", 263: "fatb", 264: "fate", 265: "fatl", 266: "fatc", 267: "fato", 324: "sich",
    388: "rdip", 389: "mrcta",
}  # fmt: skip

# The one value of each format column that marks the standard statement.
STANDARD_FORMAT = {"indfmt": "INDL", "datafmt": "STD", "consol": "C", "popsrc": "D"}
GLOBAL_FORMAT = {"datafmt": "HIST_STD", "popsrc": "I"}  # where Compustat Global's differs

# The states in order of their FIPS codes, from 1. A dash is a code that is not used.
_STATES = (
    "AL AK - AZ AR CA - CO CT DE DC FL GA - HI ID IL IN IA KS KY LA ME MD MA MI MN MS MO MT NE NV "
    "NH NJ NM NY NC ND OH OK OR PA - RI SC SD TN TX UT VT VA - WA WV WI WY"
)
LEGACY_STATES: dict[str, str | None] = {"0": None, "99": None} | {
    str(code): state for code, state in enumerate(_STATES.split(), start=1) if state != "-"
}

TOTAL_Q_ITEMS = frozenset({"k_int_know", "k_int_org", "k_int_offbs", "k_int", "q_tot"})
LINK_COLUMNS = frozenset({"lpermno", "lpermco", "permno", "permco", "liid", "linkprim"})
INTEGERS = frozenset({"fyear", "fyr", "sic", "sich", "naics", "naicsh", "exchg"})
DATES = frozenset({"datadate", "ipodate"})
TEXT = frozenset({
    "gvkey", *STANDARD_FORMAT, *LINK_COLUMNS, "costat", "curcd", "curncd", "conm", "conml", "tic",
    "cusip", "cik", "ein", "iid", "fic", "loc", "incorp", "state", "county", "city", "addzip",
    "add1", "add2", "add3", "add4", "phone", "fax", "weburl", "busdesc", "dlrsn", "idbflag",
    "prican", "prirow", "priusa", "spcsrc", "acctchg", "acctstd", "acqmeth", "bspr", "compst",
    "final", "stalt", "udpl", "linktype", "linkdt", "linkenddt", "dldte", "apdedate", "fdate",
    "pdate",
})  # fmt: skip
ITEMS = frozenset(LABELS) - INTEGERS - DATES - TEXT


def _letters_and_digits(label: str) -> str:
    # R and Stata turn a label's spaces and punctuation into dots, or drop them.
    return re.sub(r"[\W_]+", "", label.lower())


_SYNONYMS = {
    **{_letters_and_digits(label): item for item, label in LABELS.items()},
    **{f"data{number}": item for number, item in LEGACY_NUMBERS.items()},
    "yeara": "fyear",
    "dnum": "sic",
    "finc": "fic",
    "standardandpoorsidentifier": "gvkey",
    "fiscalyear": "fyear",
}


def item_name(header: str) -> str:
    """Return the item that a column header stands for, or an unknown header in lower case."""
    name = header.strip().lower()
    if labelled := re.fullmatch(r"\((\w+)\)\s*\S.*|(\w+) -- .+", name, re.DOTALL):
        name = labelled[1] or labelled[2]
    return name if name in LABELS else _SYNONYMS.get(_letters_and_digits(name), name)
