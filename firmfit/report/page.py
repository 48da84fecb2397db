"""Lays a report out as one HTML file, and writes its tables and figures beside it."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from firmfit.charts import Chart, panels
from firmfit.errors import InputError
from firmfit.estimation.workers import Runner, SerialRunner
from firmfit.files import read_document, replacing, write_document
from firmfit.report import charts, latex
from firmfit.report.spreadsheet import as_csv
from firmfit.report.typeset import prose, typeset
from firmfit.report.wide import widened
from firmfit.studies.labels import Labels
from firmfit.tables import Figure, Table

SYNTHETIC = "SYNTHETIC DATA: these figures describe no real firm."
_LIST_VERSION = 1


@dataclass(frozen=True)
class Command:
    text: str


@dataclass(frozen=True)
class Verbatim:
    """A table whose names stay as they are typed, such as one that quotes SQL."""

    table: Table


Item = str | Command | Table | Verbatim | Figure | Chart


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Item]
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Page:
    title: str
    subtitle: str
    synthetic: bool
    warnings: Sequence[str]
    sections: Sequence[Section]
    labels: Labels
    summary: Mapping[str, str] = field(default_factory=dict)


def write_page(page: Page, path: Path, folder: Path, runner: Runner | None = None) -> Path:
    """Tables and figures go to `folder`/tables and `folder`/figures."""
    html, contents = render(page, runner=runner)
    tables = [Path(name).name for name in contents if name.endswith(".tex")]
    contents["tables/all.tex"] = latex.document(tables).encode()
    _replace_files(folder, contents)
    write_file(path, html)
    return path


def render(
    page: Page, names: Sequence[str] = (), runner: Runner | None = None
) -> tuple[bytes, dict[str, bytes]]:
    """The HTML, and the files that go with it. `names` replace those taken from the titles."""
    exhibits = _Exhibits(SYNTHETIC if page.synthetic else "", page.labels, names)
    exhibits.draw(
        [item for section in page.sections for item in section.items], runner or SerialRunner()
    )
    sections = [
        {
            "title": section.title,
            "warnings": list(dict.fromkeys(section.warnings)),
            "blocks": [block for item in section.items for block in exhibits.blocks(item)],
        }
        for section in page.sections
        if section.items
    ]
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    template = environment.from_string((files(__package__) / "page.html").read_text("utf-8"))
    html = template.render(
        page=page,
        label=exhibits.label,
        summary={lead: prose(text, page.labels) for lead, text in page.summary.items()},
        warnings=list(dict.fromkeys([*page.warnings, *exhibits.warnings])),
        sections=sections,
    )
    return html.encode(), exhibits.files


class _Exhibits:
    """Turns a page's items into the template's blocks, and collects the files that go with them."""

    def __init__(self, label: str, labels: Labels, names: Sequence[str]) -> None:
        self.label, self.labels, self.names = label, labels, iter(names)
        self.files: dict[str, bytes] = {}
        self.warnings: list[str] = []

    def draw(self, items: Sequence[Item], runner: Runner) -> None:
        """Draw the figures among `items`, which `blocks` then takes in the same order."""
        found = [
            panels(charts.labelled(item, self.labels)) if isinstance(item, Figure) else item
            for item in items
            if isinstance(item, Figure | Chart)
        ]
        self._drawn = zip(found, charts.render_all(found, self.label, runner), strict=True)

    def blocks(self, item: Item) -> list[dict[str, Any]]:
        if isinstance(item, str):
            return [{"kind": "text", "text": prose(item, self.labels)}]
        if isinstance(item, Command):
            return [{"kind": "command", "text": item.text}]
        if isinstance(item, Verbatim):
            return self._table(item.table, Labels())
        if isinstance(item, Table):
            return self._table(item, self.labels)
        chart, drawn = next(self._drawn)
        name = self._name("figures", chart.title, "pdf")
        self.files[f"{name}.pdf"] = drawn.pdf
        if drawn.lacks_glyphs:
            self.warnings.append(
                "No installed font has all the characters of the figures' labels, so their PDF "
                "files show boxes there. Install one, such as Noto Sans CJK."
            )
        title, note = map(self.labels.sentence, (chart.title, chart.note))
        figure = {"title": title, "note": note, "image": drawn.image, "file": name}
        return [{"kind": "figure", **figure}]

    def _table(self, table: Table, labels: Labels) -> list[dict[str, Any]]:
        """The CSV keeps the table's own shape, which is the one for programs."""
        name = next(self.names, None) or self._name("tables", table.title, "csv")
        parts, sources = [typeset(part, labels) for part in widened(table)], []
        for number, part in enumerate(parts, start=1):
            marked = replace(part, notes=[[f"{self.label} ", *part.notes[0]], *part.notes[1:]])
            suffix = f"-part-{number}" if number > 1 else ""
            sources.append(latex.table(marked, f"tab:{Path(name).name}{suffix}"))
        self.files[f"{name}.tex"] = "\n".join(sources).encode()
        self.files[f"{name}.csv"] = as_csv(table, labels, synthetic=bool(self.label))
        return [{"kind": "table", "table": part, "file": name} for part in parts]

    def _name(self, kind: str, title: str, suffix: str) -> str:
        slug = re.sub(r"[^a-z0-9]+", "-", title.lower().replace("'", ""))[:70].strip("-") or kind
        name, number = f"{kind}/{slug}", 1
        while f"{name}.{suffix}" in self.files or name == "tables/all":
            number += 1
            name = f"{kind}/{slug}-{number}"
        return name


def _replace_files(folder: Path, contents: dict[str, bytes]) -> None:
    """Write `contents`, and remove what an earlier report listed. The user's own files stay."""
    listing, earlier = folder / "stages" / "files.json", []
    with suppress(InputError):
        earlier = read_document(listing, "files", _LIST_VERSION).get("files", [])
    for name, content in contents.items():
        write_file(folder / name, content)
    for name in earlier:
        if name not in contents and re.fullmatch(r"(tables|figures)/[a-z0-9-]+\.\w+", str(name)):
            try:
                (folder / name).unlink(missing_ok=True)
            except PermissionError as error:  # as on Windows, while another program has it open
                raise InputError(
                    f"Cannot remove {folder / name}, which belongs to an earlier report. Close it "
                    "if another program has it open, and repeat the command."
                ) from error
    write_document(listing, "files", _LIST_VERSION, {"files": list(contents)})


def write_file(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)
