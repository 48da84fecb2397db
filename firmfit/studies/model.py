"""A study's model, built in, from the user's file or from a notebook, behind one interface."""

import hashlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from firmfit.errors import InputError, ModelError, unknown
from firmfit.models.domains import Domain
from firmfit.models.engine.solution import Economy
from firmfit.studies.fingerprint import object_fingerprint

GRIDS = ("fast", "paper", "fine")
ADD_GRIDS = "Give its function an argument `grid`, which receives 'fast', 'paper' or 'fine'."
Outcome = Economy | Mapping[str, float]


@dataclass(frozen=True)
class Model:
    """A function or class that solves a model, and what is known about its parameters.

    build: takes the parameters by name, and `grid` if the model has grids. It returns an Economy,
        a dictionary of moments, or an object with the method economy(). That object may also have
        equilibrium(), for an economy at market-clearing prices, and aggregates(economy), for
        values that cost too much to compute at each trial point.
    fingerprint: identifies the model's code, and is stored with an estimate.
    file: where the user's code is, as tracebacks name it; None for a built-in model.
    is_in_memory: whether it was given as a Python object, and not as a file.
    has_coarse_grid: whether its module's GRIDS has "coarse", a grid for the search alone.
    """

    name: str
    build: Callable[..., Any]
    defaults: Mapping[str, float | None]
    has_grids: bool
    fingerprint: str
    domains: Mapping[str, Domain] = field(default_factory=dict)
    file: str | None = None
    has_coarse_grid: bool = False
    is_in_memory: bool = False

    @classmethod
    def built_in(cls, module: ModuleType, **switches: Any) -> "Model":
        """The class `Model` of `module`, with its non-numeric fields set to `switches`."""
        build = partial(module.Model, **switches)
        name = module.__name__.rpartition(".")[2]
        fingerprint, coarse = repr((name, switches)), _has_coarse_grid(vars(module))
        return cls(name, build, _defaults(build), True, fingerprint, module.DOMAINS, None, coarse)

    @classmethod
    def from_file(cls, path: Path) -> "Model":
        module, digest = run_file(path, "model")
        build = getattr(module, "model", None)
        if not callable(build):
            raise InputError(
                f"{path} has no function called `model`. Define one whose arguments are the "
                "parameters."
            )
        return cls._users(path.name, build, vars(module), digest, str(path))

    @classmethod
    def from_object(cls, build: Callable[..., Any]) -> "Model":
        """A function or class. DOMAINS and GRIDS are its attributes, or lie beside it."""
        inner = inspect.unwrap(build.func if isinstance(build, partial) else build)
        method = inner.economy if inspect.isclass(inner) and hasattr(inner, "economy") else inner
        names = {**getattr(method, "__globals__", {}), **getattr(inner, "__dict__", {})}
        name = getattr(inner, "__name__", type(inner).__name__)
        file = method.__code__.co_filename if hasattr(method, "__code__") else name
        model = cls._users(name, build, names, object_fingerprint(build), file)
        return replace(model, is_in_memory=True)

    @classmethod
    def _users(
        cls, name: str, build: Callable[..., Any], names: Mapping[str, Any], digest: str, file: str
    ) -> "Model":
        domains = names.get("DOMAINS", {})
        if not isinstance(domains, dict) or not all(
            isinstance(d, Domain) for d in domains.values()
        ):
            raise InputError(f"DOMAINS of {name} must map names to firmfit.models.Domain objects.")
        has_grids = "grid" in inspect.signature(build).parameters
        coarse = has_grids and _has_coarse_grid(names)
        return cls(name, build, _defaults(build), has_grids, digest, domains, file, coarse)

    def check(self, name: str, value: float) -> None:
        if name not in self.defaults:
            raise unknown("parameter", name, self.defaults, self.name)
        domain = self.domains.get(name, Domain(ends="[]"))
        if value not in domain:
            raise InputError(f"{name} = {value:g} is outside its domain {domain}. Keep it inside.")

    def economy(self, values: Mapping[str, float], grid: str, **prices: float) -> Outcome:
        with self._explain_failures():
            instance = self._instance(values, grid)
            outcome = instance.economy(**prices) if hasattr(instance, "economy") else instance
        if not isinstance(outcome, Economy | Mapping):
            raise InputError(
                f"The model {self.name} returned {type(outcome).__name__}. End it with "
                "`return firms.observe(...)`, or return a dictionary of moments."
            )
        return outcome

    @property
    def clears_markets(self) -> bool:
        """Whether it is a class with equilibrium(), which needs no economy to start from."""
        function = self.build.func if isinstance(self.build, partial) else self.build
        return inspect.isclass(function) and hasattr(function, "equilibrium")

    def equilibrium(self, values: Mapping[str, float], grid: str) -> Economy:
        """For a model that `clears_markets`: that economy, with all of its aggregates."""
        with self._explain_failures():
            instance = self._instance(values, grid)
            cleared: Economy = instance.equilibrium()
            if hasattr(instance, "aggregates"):
                cleared.aggregates.update(instance.aggregates(cleared))
        return cleared

    def in_equilibrium(self, values: Mapping[str, float], grid: str, economy: Outcome) -> Outcome:
        """`economy` once markets clear, with all of its aggregates."""
        function = self.build.func if isinstance(self.build, partial) else self.build
        if inspect.isfunction(function) or not isinstance(economy, Economy):
            return economy
        with self._explain_failures():
            instance = self._instance(values, grid)
            if isinstance(instance, Economy):  # as from a method, or an object that is called
                return economy
            cleared: Economy = (
                instance.equilibrium() if hasattr(instance, "equilibrium") else economy
            )
            if hasattr(instance, "aggregates"):
                cleared.aggregates.update(instance.aggregates(cleared))
        return cleared

    def _instance(self, values: Mapping[str, float], grid: str) -> Any:
        return self.build(**values, **({"grid": grid} if self.has_grids else {}))

    @contextmanager
    def _explain_failures(self) -> Iterator[None]:
        """Say where a model failed. NumPy need not warn, as the engine checks for overflow."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (InputError, MemoryError):
            raise
        except ArithmeticError as error:
            raise ModelError(self._failure(error), "arithmetic error") from error
        except Exception as error:
            if self.file is None:
                raise
            raise InputError(self._failure(error)) from error

    def _failure(self, error: Exception) -> str:
        message = _failure_message(error, self.file or self.name)
        # A notebook's cells have the names of temporary files.
        return message.replace(self.file, self.name) if self.file and self.is_in_memory else message


def _has_coarse_grid(names: Mapping[str, Any]) -> bool:
    grids = names.get("GRIDS", ())
    return isinstance(grids, Mapping | list | tuple | set) and "coarse" in grids


def function_fingerprint(function: Callable[..., Any]) -> str:
    """A hash of the function's own source, or its name where Python has kept no source."""
    try:
        return hashlib.sha256(inspect.getsource(function).encode()).hexdigest()
    except (OSError, TypeError):
        return getattr(function, "__qualname__", type(function).__qualname__)


def _defaults(build: Callable[..., Any]) -> dict[str, float | None]:
    """The arguments that are numbers: those without a default, or with a numeric one."""
    defaults: dict[str, float | None] = {}
    for name, argument in inspect.signature(build).parameters.items():
        if name == "grid" or argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            continue
        if argument.default is argument.empty:
            defaults[name] = None
        elif type(argument.default) in (int, float):
            defaults[name] = argument.default
        elif isinstance(argument.default, np.floating):
            defaults[name] = float(argument.default)
    return defaults


def run_file(path: Path, kind: str) -> tuple[ModuleType, str]:
    """Run a user's file. Returns the module, and a hash of it and its imports from beside it."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot read the {kind} {path}: {error.strerror}. Its path counts from the study file."
        ) from error
    module, folder = ModuleType("firmfit_user_model"), path.resolve().parent
    module.__file__ = str(path)
    before = set(sys.modules)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(folder))
    try:
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    except Exception as error:
        raise InputError(_failure_message(error, str(path), kind)) from error
    finally:
        sys.path.remove(str(folder))
        # Out of sys.modules, these are read afresh next time, and are sent to workers by value.
        del sys.modules[module.__name__]
        local = sorted(name for name in set(sys.modules) - before if _is_local(name, folder))
        files = [Path(str(sys.modules.pop(name).__file__)) for name in local]
    sources = [source, *(file.read_bytes() for file in files)]
    return module, hashlib.sha256(b"\0".join(sources)).hexdigest()


def _is_local(name: str, folder: Path) -> bool:
    top, file = name.partition(".")[0], getattr(sys.modules[name], "__file__", None)
    if file is None or top == "firmfit":
        return False
    return Path(file) == folder / f"{top}.py" or Path(file).is_relative_to(folder / top)


def _failure_message(error: BaseException, file: str, kind: str = "model") -> str:
    frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
    line = frames[-1].lineno if frames else getattr(error, "lineno", None)
    place = f"{file}, line {line}" if line else file
    where = f"at `{frames[-1].line}`" if frames and frames[-1].line else "there"
    return f"The {kind} failed in {place}: {type(error).__name__}: {error}. Correct it {where}."
