"""From a Compustat or CSMAR download to a structural estimate of a dynamic model of the firm.

The names in __all__ are public. Each is imported on first use, so that a command waits only for
the libraries that it needs. No subpackage may take the name of a public function.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from firmfit.errors import InputError, ModelError

if TYPE_CHECKING:
    from firmfit import models, variables
    from firmfit.api.data import load, synthetic
    from firmfit.api.estimation import compare, counterfactual, estimate, moments, smm, solve
    from firmfit.api.gallery import new
    from firmfit.api.montecarlo import montecarlo
    from firmfit.api.reports import demo, experiments, replicate, table
    from firmfit.api.splits import splits
    from firmfit.api.wrds import pull

    __version__: str

__all__ = [
    "InputError",
    "ModelError",
    "compare",
    "counterfactual",
    "demo",
    "estimate",
    "experiments",
    "load",
    "models",
    "moments",
    "montecarlo",
    "new",
    "pull",
    "replicate",
    "smm",
    "solve",
    "splits",
    "synthetic",
    "table",
    "variables",
]

_FUNCTIONS = {
    "data": ("load", "synthetic"),
    "wrds": ("pull",),
    "estimation": ("moments", "solve", "estimate", "smm", "compare", "counterfactual"),
    "gallery": ("new",),
    "montecarlo": ("montecarlo",),
    "splits": ("splits",),
    "reports": ("experiments", "replicate", "demo", "table"),
}

if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("firmfit")
        if name in ("models", "variables"):
            return import_module(f"firmfit.{name}")
        for module, names in _FUNCTIONS.items():
            if name in names:
                return getattr(import_module(f"firmfit.api.{module}"), name)
        raise AttributeError(f"module 'firmfit' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
