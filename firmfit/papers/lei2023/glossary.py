"""What the names in Lei (2023) mean. Tables show an entry's first line."""

SYMBOLS = {"tau_shield": "tau_s"}
GLOSSARY = {
    "rho": "Persistence of log productivity",
    "sigma": "Volatility of shocks to log productivity",
    "psi0": "Convex cost of adjusting capital",
    "eta1": "Cost of a dollar of new equity",
    "s": "Share of capital that can be pledged",
    "alpha": "Capital's share of output",
    "nu": "Labor's share of output",
    "delta": "Depreciation rate",
    "tau": "Corporate tax rate",
    "tau_shield": "Rate at which interest is deducted",
    "exit_rate": "Yearly chance that a firm closes",
    "entrant_capital": "Entrants' capital, as a share of the mean",
    "r": "Risk-free interest rate",
    "labor_disutility": "Disutility of a unit of labor",
    "growth_1y": "One-year sales growth\nThe change over the mean of both years",
    "growth_5y": "Five-year sales growth\nThe change over the mean of both years",
    "investment": "Investment over opening capital",
    "equity_issuance": "Equity issuance over assets\nNet issuance, where it is positive",
    "leverage": "Net leverage\nDebt less cash, over opening assets",
    "assets_sales": "Assets over sales",
    "debt_ebitda": (
        "Opening net debt over EBITDA\n"
        "EBITDA is earnings before interest, tax, depreciation and amortisation"
    ),
    "log_mpk": "Log of sales over capital\nIn the data, less its mean in the industry and year",
    "capital": "Capital\nAs an aggregate, its mean over firms",
    "debt": "Net debt\nThe mean over firms of debt less cash",
    "labor": "Employment\nThe mean over firms",
    "output": "Output\nThe mean over firms",
    "wage": "Wage\nThe one that clears the labor market",
    "tfp": (
        "TFP\n"
        "Total factor productivity: output over capital to the power α and labor to the power ν"
    ),
    "tfp_loss": "TFP loss\nFrom dispersion in the marginal product of capital, to second order",
    "utility": "Household utility\nLog consumption less the disutility of labor",
    "sales": "Sales",
    "consumption": "Consumption",
    "tfp_gap": "TFP gain from the best allocation\nFirst-best TFP over actual TFP, less one",
    "sd_growth_1y": "Std. dev. of one-year sales growth",
    "sd_growth_5y": "Std. dev. of five-year sales growth",
    "sd_investment": "Std. dev. of the investment rate",
    "mean_equity_issuance": "Mean equity issuance over assets",
    "sd_leverage": "Std. dev. of net leverage",
    "investment_debt_slope": "Slope of investment on debt/EBITDA, × 100",
    "mean_leverage": "Mean net leverage",
    "mean_investment": "Mean investment rate",
    "mean_assets_sales": "Mean assets over sales",
    "autocorr_investment": "Autocorrelation of the investment rate",
    "sd_equity_issuance": "Std. dev. of equity issuance over assets",
    "sd_log_mpk": "Std. dev. of log sales over capital",
    "market_residual": "Error in clearing the labor market",
}
