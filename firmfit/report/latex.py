"""Tables as booktabs LaTeX."""

import math
import re
import unicodedata
from collections.abc import Sequence

from firmfit.report.typeset import Entry, Row, Typeset
from firmfit.studies.labels import GREEK, Symbol, Text, plain

_SPECIAL = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the end of a row these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "−": "$-$",
    "×": r"$\times$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "√": r"$\surd$",
    "≠": r"$\ne$",
    "∂": r"$\partial$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "′": "$'$",
    "→": r"$\to$",
}
_CAPITALS = ("GAMMA", "DELTA", "THETA", "LAMBDA", "XI", "PI", "SIGMA", "PHI", "PSI", "OMEGA")
_PUNCTUATION = "–—‘’“”…"
_COMMANDS = {letter: f"\\{name} " for name, letter in GREEK.items()}
# In characters of the table's font, on a page with margins of an inch.
_LINE, _GAP = 104, 2.6
_LINES_A_PAGE = 44


def escaped(text: str) -> str:
    words = "".join(map(_character, re.sub(r"\s+", " ", text)))
    words = re.sub(r"(?:\$\^\{.\}\$){2,}", lambda power: power[0].replace("}$$^{", ""), words)
    return re.sub("-(?=-)", "-{}", words)


def _text(text: Text) -> str:
    return "".join(escaped(x) if isinstance(x, str) else _symbol(x) for x in text).strip()


def _prose(text: Text) -> str:
    quoted = re.sub(r'(?<!\S)"([^"]*)"', r"“\1”", _text(text))
    return re.sub("`([^`]*)`", r"\\texttt{\1}", quoted)


def _symbol(symbol: Symbol) -> str:
    math = symbol.letter
    for mark, index in (("_", symbol.subscript), ("^", symbol.superscript)):
        if index.isascii() and index.isalpha() and len(index) > 2:  # a word
            math += rf"{mark}{{\mathrm{{{index}}}}}"
        elif index:
            math += f"{mark}{{{index}}}"
    math = "".join(_COMMANDS.get(character, character) for character in math)
    return "$" + re.sub(" (?![A-Za-z])", "", math) + "$"


def _character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    name = unicodedata.name(character, "").replace("LAMDA", "LAMBDA")
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (?!OMICRON)(\w+)", name)
    if greek and greek[1] == "SMALL":
        return f"$\\{greek[2].lower()}$"
    if greek and greek[2] in _CAPITALS:
        return f"$\\{greek[2].title()}$"
    index = unicodedata.normalize("NFKC", character).replace("−", "-")
    if index.isascii() and (script := re.search("SUBSCRIPT|SUPERSCRIPT", name)):
        return f"${'_' if script[0] == 'SUBSCRIPT' else '^'}{{{index}}}$"
    if name and (character <= "ÿ" or character in _PUNCTUATION):
        return character
    # pdfLaTeX has no font for it and would stop, so it gets the code point instead.
    fallback = f"{{[}}U+{ord(character):04X}]"
    return rf"\ifdefined\Umathcode {character if name else ''}\else{fallback}\fi{{}}"


def table(source: Typeset, label: str) -> str:
    """A float that needs booktabs and graphicx; a long table continues in further floats."""
    widths = _wrapped_widths(source)
    layout = "".join(
        rf"p{{{widths[c] / _LINE:.2f}\linewidth}}" if c in widths else "r" if is_numeric else "l"
        for c, is_numeric in enumerate(source.numeric)
    )
    headings = [
        _heading(heading, source.numeric[c]) if c not in widths else _ragged(_text(heading))
        for c, heading in enumerate(source.headings)
    ]
    pages, title = _pages(source, widths), _text(source.title)
    opening, closing = rf"\begin{{tabular}}{{{layout}}}", r"\end{tabular}"
    if any(row.remark for row in source.rows):  # the columns spread to the remarks' width
        opening = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{layout}}}"
        closing = r"\end{tabular*}"
    note = r"\par ".join(map(_prose, source.notes))
    floats = []
    for number, page in enumerate(pages):
        lines = [
            r"\begin{table}[htbp]",
            r"\centering\small\frenchspacing",
            rf"\caption{{{title}, continued}}"
            if number
            else rf"\caption{{{title}}}\label{{{label}}}",
            r"\smallskip",
            r"\sbox0{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            opening,
            r"\toprule",
            _line(headings),
            r"\midrule",
            *page,
            r"\bottomrule",
            closing + r"}}\usebox0",
        ]
        if note and (page is pages[-1] or "SYNTHETIC" in note):
            # The note is as wide as the table, unless that is very narrow.
            lines.append(
                r"\edef\notewidth{\the\dimexpr\ifdim\wd0>.6\linewidth\wd0\else.6\linewidth\fi}"
            )
            lines.append(rf"\par\smallskip\parbox{{\notewidth}}{{\footnotesize\sloppy {note}}}")
        floats.append("\n".join([*lines, r"\end{table}", ""]))
    return "\n".join(floats)


def _wrapped_widths(source: Typeset) -> dict[int, int]:
    """The columns of text that must wrap for the table to fit a line, with their widths."""
    natural = []
    for c, heading in enumerate(source.headings):
        cells = [len(row.entries[c]) + len(row.entries[c].padding) for row in source.rows]
        natural.append(max(*cells, *(len(plain(line)) for line in _broken(heading)), 1))
    # The widest columns of text give way first.
    limit = _LINE
    while limit > 24:
        taken = [n if source.numeric[c] else min(n, limit) for c, n in enumerate(natural)]
        if sum(taken) + _GAP * len(taken) <= _LINE:
            break
        limit -= 1
    return {c: limit for c, n in enumerate(natural) if n > limit and not source.numeric[c]}


def _broken(heading: Text) -> list[Text]:
    """A heading's lines."""
    lines: list[Text] = [[]]
    for part in heading:
        for word in re.findall(r"\s*\S+|\s+", part) if isinstance(part, str) else [part]:
            is_full = len(plain([*lines[-1], word])) > 13 or plain(lines[-1]).endswith(",")
            if is_full and lines[-1] and str(word).startswith(" "):
                lines.append([])
            lines[-1].append(word)
    return lines


def _heading(heading: Text, is_numeric: bool) -> str:
    lines = [_text(line) for line in _broken(heading)]
    text = lines[0]
    if len(lines) > 1:
        column, body = "c" if is_numeric else "l", r"\\".join(lines)
        text = rf"\begin{{tabular}}[b]{{@{{}}{column}@{{}}}}{body}\end{{tabular}}"
    return rf"\multicolumn{{1}}{{c}}{{{text}}}" if is_numeric else text


def _pages(source: Typeset, widths: dict[int, int]) -> list[list[str]]:
    """The lines of each float. An estimate stays with its error."""
    pages: list[list[str]] = [[]]
    used = 0
    for number, row in enumerate(source.rows):
        height = max([1, *(math.ceil(1.1 * len(row.entries[c]) / n) for c, n in widths.items())])
        height += bool(row.errors) + math.ceil(len(plain(row.remark)) / _LINE)
        if used + height > _LINES_A_PAGE and pages[-1]:
            pages.append([])
            used = 0
        used += height
        if number == len(source.rows) - source.footer and pages[-1]:
            pages[-1].append(r"\midrule")
        pages[-1] += _row(row, widths, source.numeric)
    return pages


def _row(row: Row, widths: dict[int, int], numeric: list[bool]) -> list[str]:
    def shown(column: int, entry: Entry) -> str:
        text = _text(entry.text)
        if column in widths and text:
            return _ragged(text)
        if numeric[column] and text and not entry.is_number:
            return rf"\multicolumn{{1}}{{c}}{{{text}}}"
        return text + (rf"\hphantom{{{entry.padding}}}" if entry.padding else "")

    lines = [
        [shown(*each) for each in enumerate(line)] for line in (row.entries, row.errors) if line
    ]
    if row.errors and any(len(row.entries[c]) > width for c, width in widths.items()):
        # An error shares its estimate's cell, or a label of several lines would part them.
        lines = [[_stacked(*cells) for cells in zip(*lines, strict=True)]]
    text = [_line(cells) for cells in lines]
    if row.remark:
        # It takes no width, or the last column would get all that it adds.
        remark = (
            rf"\parbox[t]{{.94\linewidth}}{{\footnotesize\raggedright {_prose(row.remark)}\strut}}"
        )
        text.append(_line([rf"\multicolumn{{1}}{{l}}{{\rlap{{\quad{remark}}}}}"]))
    if row.errors or row.remark:
        text[-1] += "[2pt]"
    return text


def _stacked(above: str, below: str) -> str:
    return (
        rf"\begin{{tabular}}[t]{{@{{}}r@{{}}}}{above}\\{below}\end{{tabular}}" if below else above
    )


def _ragged(text: str) -> str:
    return rf"\parbox[t]{{\hsize}}{{\raggedright\hangindent1em {text}\strut}}"


def _line(cells: Sequence[str]) -> str:
    # The braces keep \toprule and \midrule from reading a first cell's parenthesis.
    return ("{}" if cells[0].startswith("(") else "") + " & ".join(cells) + r" \\"


def document(names: Sequence[str]) -> str:
    """Every table in one document, which shows the packages that they need."""
    preamble = [r"\documentclass{article}", r"\ifdefined\Umathcode\else\usepackage[T1]{fontenc}\fi"]
    preamble += [r"\usepackage[margin=1in]{geometry}", r"\usepackage{booktabs,graphicx}"]
    inputs = [rf"\input{{{name}}}" for name in names]
    for index in range(5, len(inputs), 6):  # LaTeX can hold back only so many floats
        inputs[index] += r"\clearpage"
    return "\n".join([*preamble, r"\begin{document}", *inputs, r"\end{document}", ""])
