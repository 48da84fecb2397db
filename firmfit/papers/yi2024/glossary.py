"""What the names in Yi (2024) mean. Tables show an entry's first line."""

SYMBOLS = {"f_k": "F_k", "f_h": "F_h"}
GLOSSARY = {
    "gamma": "Convex cost of adjusting other capital",
    "f_k": "Fixed cost of adjusting other capital\nPer unit of it",
    "omega": "Convex cost of adjusting real estate",
    "f_h": "Fixed cost of adjusting real estate\nPer unit of it",
    "phi_k": "Pledgeability of other capital\nThe outside funds that a unit of it secures",
    "phi_h": (
        "Pledgeability of real estate\nThe outside funds that it secures, per unit of its value"
    ),
    "alpha": "Curvature of revenue in capital",
    "a": "Weight of other capital in production",
    "sigma": "Elasticity of substitution between the two assets",
    "rho_z": "Persistence of log revenue productivity",
    "sigma_z": "Volatility of shocks to log revenue productivity",
    "p_h": "Relative price of real estate",
    "delta_k": "Depreciation rate of other capital",
    "delta_h": "Depreciation rate of real estate",
    "r": "Interest rate",
    "k_max": (
        "Most other capital that a firm may hold\n"
        "It also limits real estate. The paper has no limit"
    ),
    "k": "Other capital, k\nAll fixed capital but real estate",
    "h": "Real estate, h",
    "h_k": "Real estate over other capital",
    "investment_k": "Investment rate in other capital",
    "investment_h": "Investment rate in real estate",
    "investment": "Investment rate in both assets",
    "capital": "Total capital\nk plus h",
    "tfpr": "Revenue productivity\nWeighted by capital",
    "constrained_share": (
        "Share of constrained firms\nThose worth under 97% of their value without the constraint"
    ),
    "ac": "The specification with adjustment costs and no constraint",
    "limit": "The specification with no outside funds",
    "symmetric": "The specification in which both assets are equally pledgeable",
    "full": "The specification with all six parameters free",
    "relative_price": "Relative price of real estate",
    "cash": "Cash",
    "long_debt": "Long-term debt",
    "short_debt": "Short-term debt",
    "revenue": "Revenue",
    "spike_k": "Share of investment spikes, other capital",
    "spike_h": "Share of investment spikes, real estate",
    "mean_h_k": "Mean ratio of real estate to other capital",
    "median_h_k": "Median ratio of real estate to other capital",
    "skew_h_k": "Skewness of real estate over other capital",
    "autocorr_investment_k": "Autocorrelation of investment, other capital",
    "autocorr_investment_h": "Autocorrelation of investment, real estate",
    "relative_spike_k": "Share of relative spikes, other capital",
    "relative_spike_h": "Share of relative spikes, real estate",
    "relative_negative_spike_k": "Share of negative relative spikes, other capital",
    "relative_negative_spike_h": "Share of negative relative spikes, real estate",
}
for n in range(1, 6):
    GLOSSARY[f"mean_h_k_q{n}"] = f"Mean ratio of real estate to other capital, size quintile {n}"
    GLOSSARY[f"constrained_share_q{n}"] = f"Share of constrained firms in size quintile {n}"
    GLOSSARY[f"in_quintile_{n}"] = f"Share of firms that are in size quintile {n}"
