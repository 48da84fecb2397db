"""A sample's layout: its firms, years, blanks and groups, without any of its figures."""

import base64
import io
import zipfile
import zlib
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from firmfit.errors import InputError
from firmfit.stats.definition import Definition, Moment
from firmfit.stats.panel import Panel
from firmfit.stats.population import Population

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, repr=False)
class Layout:
    """`text` is a compressed NumPy archive in base 64, whose arrays have an entry for each row.

    They are "firm" and "year", "blank NAME" for each variable, and "group NAME" for each column
    of effects or clusters. Firms and groups are numbered, so it names none.
    """

    text: str

    @classmethod
    def of(
        cls,
        frame: "pl.DataFrame",
        panel: Panel,
        moments: Iterable[Definition],
        cluster: Sequence[str],
    ) -> "Layout":
        moments = list(moments)
        groups = group_columns(moments, cluster)
        variables = {name for moment in moments for name in moment.variables} - {"firm", "year"}
        arrays = {"firm": np.diff(panel.firm, prepend=0) > 0, "year": panel.year.astype(np.int32)}
        for name in sorted(variables.union(groups).intersection(frame.columns)):
            if name in groups:
                arrays[f"group {name}"] = panel.groups(name).astype(np.int32)
            if frame[name].dtype.is_numeric() and name in variables:
                arrays[f"blank {name}"] = np.packbits(np.isnan(panel.column(name)))
        return cls._encoded(arrays)

    @classmethod
    def balanced(cls, firms: int, years: int) -> "Layout":
        year = np.tile(np.arange(years), firms)
        return cls._encoded({"firm": np.append(False, year[1:] == 0), "year": year + 1})

    @classmethod
    def _encoded(cls, arrays: dict[str, np.ndarray]) -> "Layout":
        """`firm` marks where the next firm starts, which compresses better than its number."""
        file = io.BytesIO()
        with zipfile.ZipFile(file, "w") as archive:  # as np.savez, less the time of writing
            for name, array in arrays.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w") as member:
                    np.save(member, array, allow_pickle=False)
        return cls(base64.b64encode(zlib.compress(file.getvalue(), level=3)).decode())

    @cached_property
    def _arrays(self) -> dict[str, np.ndarray]:
        try:
            file = io.BytesIO(zlib.decompress(base64.b64decode(self.text)))
            arrays = dict(np.load(file, allow_pickle=False))
            return arrays | {"firm": np.cumsum(arrays["firm"])}
        except (zlib.error, zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise InputError(
                "The stored layout of the sample is damaged. Estimate again, or give --data."
            ) from error

    @property
    def rows(self) -> int:
        return len(self._arrays["firm"])

    @property
    def firms(self) -> int:
        return int(self._arrays["firm"][-1]) + 1

    def draw(
        self, model: Population, variables: Sequence[str], groups: Collection[str], seed: int
    ) -> Panel:
        """A sample of the model's firms in this layout. One that replaces another is a new firm."""
        arrays = self._arrays
        firm, year = arrays["firm"], arrays["year"].astype(np.int64)
        age = year - year[np.searchsorted(firm, firm)]
        paths, is_new = model.simulate(variables, self.firms, int(age.max()) + 1, seed)
        columns = {}
        for name in groups:
            if f"group {name}" not in arrays:
                raise InputError(
                    f"The moments need the groups of {name}, which these samples lack. Give --data."
                )
            codes = arrays[f"group {name}"]
            columns[name] = np.where(codes < 0, np.nan, codes)
        for name, path in paths.items():
            columns[name] = path[firm, age]
            if f"blank {name}" in arrays:
                columns[name][np.unpackbits(arrays[f"blank {name}"], count=self.rows) > 0] = np.nan
        is_new[:, 0] = True
        spell = is_new.cumsum().reshape(is_new.shape)[firm, age]
        return Panel(np.cumsum(np.diff(spell, prepend=spell[0]) > 0), year, columns, on_grid=True)


def group_columns(moments: Iterable[Definition], cluster: Sequence[str]) -> list[str]:
    """The columns, apart from firm and year, that the effects and the clusters are made of."""
    effects = [effect for m in moments if isinstance(m, Moment) for effect in m.absorb]
    parts = dict.fromkeys(part for effect in (*effects, *cluster) for part in effect.split(":"))
    return [part for part in parts if part not in ("firm", "year")]
