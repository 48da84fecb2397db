"""Adds to the site what lies outside docs/ or is not Markdown, and lays out the docstrings."""

import json
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]
PAGES = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
PAGES["docs/notebook.ipynb"] = "notebook.md"
LINK = re.compile(r"\]\((?!http)([^)#]+)")
ARGUMENTS = re.compile(r"[\w\[\]]+(, [\w\[\]]+)*:( |$)")


def on_files(files, config):
    """Each page's links are redirected, and a linked source file becomes a page."""
    pages = {f"docs/{file.src_uri}": file.src_uri for file in files.documentation_pages()} | PAGES
    sources = {}

    def in_site(path):
        name = path.relative_to(ROOT).as_posix()
        if name in pages or name.startswith("docs/"):
            return pages.get(name, name.removeprefix("docs/"))
        return sources.setdefault(path, f"source/{name}.md")

    for name, page in pages.items():
        folder = (ROOT / name).parent
        text = LINK.sub(
            lambda link, folder=folder: f"]({in_site((folder / link[1]).resolve())}",
            _markdown(ROOT / name),
        )
        if earlier := files.get_file_from_path(page):
            files.remove(earlier)
        files.append(File.generated(config, page, content=text))
    for path, page in sources.items():
        parts = [path] if path.is_file() else sorted(path.rglob("*.py"))
        text = "\n".join(
            f"# {part.relative_to(ROOT).as_posix()}\n\n```\n{part.read_text('utf-8')}```\n"
            for part in parts
        )
        files.append(File.generated(config, page, content=text))
    return files


def _markdown(path):
    if path.suffix == ".md":
        return path.read_text("utf-8")
    cells = json.loads(path.read_text("utf-8"))["cells"]
    texts = [("".join(cell["source"]), cell["cell_type"] == "code") for cell in cells]
    pages = [f"```python\n{text}\n```" if is_code else text for text, is_code in texts]
    return "\n\n".join([*pages, f'<a href="{path.name}" download>Download the notebook</a>'])


class PlainDocstrings(griffe.Extension):
    """The docstrings are plain text: equations keep their lines, and arguments become a list."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            paragraphs = obj.docstring.value.split("\n\n")
            obj.docstring.value = "\n\n".join(map(_paragraph, paragraphs))


def _paragraph(text):
    if " = " in text.partition("\n")[0] and not text.endswith("."):
        return f"```\n{text}\n```"
    parts = re.split(r"(`[^`]*`)", text)
    text = "".join(x if x.startswith("`") else re.sub(r"([*\[\]])", r"\\\1", x) for x in parts)
    lines = []
    for line in text.splitlines():
        if ARGUMENTS.match(line.replace("\\", "")):
            names, _, rest = line.partition(":")
            line = f"\n- **{names}**:{rest}"
        lines.append(line)
    return "\n".join(lines)
