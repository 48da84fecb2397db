"""The counterfactual figures that Lei (2023) prints. `study` has its estimates and moments."""

from collections.abc import Sequence

from firmfit.tables import Values

WITH, WITHOUT = "with tax shield", "without tax shield"
LEVELS = ("capital", "debt", "labor", "output", "tfp", "utility")
CHANGES = ("capital", "labor", "output", "tfp", "welfare", "tfp_loss")
PARTS = ("total", "free equity alone", "no tax shield alone", "interaction")

# Table 3 is in the order of CHANGES, and Table 5 of PARTS. The columns of Tables 4, D.2 and D.4
# relax equity, the borrowing limit, both, and nothing.
TABLE_3 = {
    WITH: (9.88, 0.50, 2.96, 0.20, 2.51, 0.56),
    WITHOUT: (0.96, -0.33, 0.24, 0.20, 0.46, 0.33),
}
TABLE_4 = {WITH: (7.659, 7.465, 7.493, 8.055), WITHOUT: (7.730, 7.828, 7.730, 8.064)}
TABLE_5 = {
    "capital": (1.73, 4.97, 0.77, -4.01),
    "labor": (1.29, 2.52, 1.62, -2.85),
    "output": (1.41, 2.95, 1.17, -2.71),
    "tfp": (0.20, 0.20, 0.01, 0.00),
    "welfare": (0.67, 0.04, 0.46, 0.17),
}
# The rows whose parameter values are printed, in the order of LEVELS.
TABLE_6: Sequence[tuple[Values, tuple[float, ...]]] = (
    ({}, (0.775, 0.094, 0.309, 0.571, 1.231, -1.213)),
    ({"alpha": 0.21}, (0.602, 0.071, 0.308, 0.528, 1.189, -1.283)),
    ({"nu": 0.5}, (0.754, 0.105, 0.258, 0.541, 1.143, -1.162)),
    ({"delta": 0.06}, (1.128, 0.137, 0.292, 0.605, 1.229, -1.058)),
    ({"entrant_capital": 0.1}, (0.772, 0.093, 0.306, 0.568, 1.231, -1.200)),
    ({"entrant_capital": 0.23}, (0.784, 0.095, 0.312, 0.576, 1.232, -1.215)),
    ({"exit_rate": 0.08}, (0.794, 0.096, 0.318, 0.584, 1.232, -1.231)),
    ({"r": 0.03}, (0.853, 0.104, 0.313, 0.589, 1.232, -1.192)),
    ({"r": 0.06}, (0.657, 0.076, 0.310, 0.550, 1.233, -1.250)),
    ({"labor_disutility": 1.28}, (1.088, 0.134, 0.486, 0.816, 1.232, -0.860)),
    ({"labor_disutility": 2.48}, (0.649, 0.073, 0.250, 0.481, 1.231, -1.387)),
    (
        {"rho": 0.851, "sigma": 0.131, "psi0": 0.004, "eta1": 0.091, "s": 0.25, "delta": 0.06}
        | {"r": 0.03, "exit_rate": 0.08, "tau": 0.33, "tau_shield": 0.33},
        (1.108, 0.203, 0.301, 0.638, 1.279, -1.053),
    ),
)
# Its other three rows. Their parameter values are not legible in our copy, and these are our guess.
TABLE_6_GUESSED: Sequence[tuple[Values, tuple[float, ...]]] = (
    ({"alpha": 0.28}, (0.952, 0.113, 0.317, 0.633, 1.279, -1.133)),
    ({"nu": 0.64}, (0.814, 0.081, 0.337, 0.617, 1.304, -1.194)),
    ({"delta": 0.15}, (0.538, 0.044, 0.325, 0.538, 1.234, -1.349)),
)
TABLE_D2 = {
    WITHOUT: {
        "capital": (0.7888, 0.7916, 0.7888, 0.7812),
        "debt": (-0.1067, 0.2664, -0.6320, -0.0572),
        "labor": (0.3132, 0.3137, 0.3132, 0.3143),
        "output": (0.5795, 0.5804, 0.5795, 0.5781),
        "tfp": (1.2339, 1.2337, 1.2339, 1.2315),
    },
    WITH: {
        "capital": (0.8147, 0.8516, 0.8557, 0.7752),
        "debt": (0.1009, 0.6929, 0.6943, 0.0939),
        "labor": (0.3171, 0.3099, 0.3108, 0.3092),
        "output": (0.5885, 0.5869, 0.5886, 0.5714),
        "tfp": (1.2339, 1.2339, 1.2338, 1.2314),
    },
}
TABLE_D4 = {
    "1": {
        "capital": (1.541, 9.397, 9.880),
        "labor": (0.402, 0.212, 0.498),
        "output": (0.837, 2.678, 2.965),
        "wage": (0.435, 2.466, 2.466),
        "tfp": (0.211, 0.202, 0.196),
    },
    "2": {
        "capital": (-0.799, 1.969, -0.156),
        "labor": (-0.874, -0.101, -0.879),
        "output": (-0.699, 0.408, -0.580),
        "wage": (0.175, 0.509, 0.299),
        "tfp": (0.025, -0.024, -0.014),
    },
}
# Panel A's changes. Those of panel B are Model 1's in Table D.4.
TABLE_D2_CHANGES = {
    "capital": (0.9605, 1.3162, 0.9605),
    "labor": (-0.3315, -0.1656, -0.3315),
    "output": (0.2384, 0.4040, 0.2384),
    "tfp": (0.1963, 0.1736, 0.1963),
}
TABLE_D4_TFP_LOSS = {"1": TABLE_4[WITH], "2": (3.402, 3.442, 3.430, 3.431)}
TABLE_D4_LEVELS = {
    "1": {"capital": 0.775, "labor": 0.310, "output": 0.576, "wage": 1.114, "tfp": 1.234},
    "2": {"capital": 0.706, "labor": 0.312, "output": 0.493, "wage": 0.949, "tfp": 1.082},
}
# Section 6.2: the rise in debt, in percent, as the tax shield goes from 0.1 to 0.6.
FIGURES_2_AND_3 = {"as estimated": 3.0, "s = 1": 25.0}
