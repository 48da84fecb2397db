"""The symbols and descriptions that stand for a study's names in tables and figures."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from firmfit.errors import InputError

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
GREEK = dict(zip(f"{_LOWER} {_UPPER}".split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_LETTER = f"[A-Za-z{''.join(GREEK.values())}]"
_INDEX = f"(?:{_LETTER}|[0-9,*+-])+"
_SYMBOL = re.compile(rf"({_LETTER})(?:_({_INDEX})|([0-9]+))?(?:\^({_INDEX}))?")
_SUBSCRIPTS = dict(zip("0123456789aehiklmnoprstuvx", "₀₁₂₃₄₅₆₇₈₉ₐₑₕᵢₖₗₘₙₒₚᵣₛₜᵤᵥₓ", strict=True))


@dataclass(frozen=True)
class Symbol:
    """A letter and its indices. It holds no markup, so every format can typeset it safely."""

    letter: str
    subscript: str = ""
    superscript: str = ""

    @classmethod
    def parse(cls, text: str) -> "Symbol | None":
        r"""From text such as phi_k, lambda0, σ_u^2 or $\sigma_{u}^2$."""
        bare = re.sub(r"[$\\{}]", "", text.strip())
        bare = re.sub("[A-Za-z]+", lambda word: _greek(word[0]), bare)
        if match := _SYMBOL.fullmatch(bare):
            return cls(match[1], match[2] or match[3] or "", match[4] or "")
        return None

    def __str__(self) -> str:
        """As plain text, with Unicode's subscripts where it has them."""
        below = f"_{self.subscript}"
        if set(self.subscript) <= set(_SUBSCRIPTS):
            below = "".join(_SUBSCRIPTS[character] for character in self.subscript)
        above = {"": "", "2": "²"}.get(self.superscript, f"^{self.superscript}")
        return self.letter + below + above


def _greek(word: str) -> str:
    return GREEK.get(word.removeprefix("var"), word)  # as in LaTeX's varepsilon


Item = TypeVar("Item")
Text = list[str | Symbol]


def plain(text: Text) -> str:
    return "".join(map(str, text))


def checked_symbols(symbols: Mapping[str, object]) -> dict[str, str]:
    for name, text in symbols.items():
        if not isinstance(text, str) or Symbol.parse(text) is None:
            raise InputError(
                f"{name} = {text!r} under [symbols] is not a symbol. Give one Latin or Greek "
                'letter with any subscript and superscript, such as "phi_k" or "sigma_u^2". '
                "Words go under [glossary]."
            )
    return {name: str(text) for name, text in symbols.items()}


@dataclass(frozen=True)
class Labels:
    """descriptions: of any name. symbols: of the parameters that have one, as Symbol parses."""

    descriptions: Mapping[str, str] = field(default_factory=dict)
    symbols: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, glossary: Mapping[str, str], symbols: Mapping[str, str], parameters: Iterable[str]
    ) -> "Labels":
        """A description is the first line of a glossary's entry. A parameter whose name spells a
        symbol, such as phi_k, needs no entry in `symbols`."""
        spelt = {name: name for name in parameters if Symbol.parse(name)}
        first_lines = {name: text.strip().partition("\n")[0] for name, text in glossary.items()}
        return cls({name: line for name, line in first_lines.items() if line}, {**spelt, **symbols})

    def symbol(self, name: str) -> Symbol | None:
        return Symbol.parse(self.symbols.get(name, ""))

    def full(self, name: str) -> Text:
        """For a row: the description, and then any symbol."""
        symbol, description = self.symbol(name), self.descriptions.get(name)
        if symbol and description:
            return [f"{description}, ", symbol]
        return [symbol or description or name]

    def short(self, name: str) -> Text:
        """For a column or an axis: the symbol, or else the description."""
        return [self.symbol(name) or self.descriptions.get(name, name)]

    def relabelled(self, items: Mapping[str, Item]) -> dict[str, Item]:
        """`items` by their short labels in plain text, unless two would then share one."""
        labelled = {plain(self.short(name)): item for name, item in items.items()}
        return labelled if len(labelled) == len(items) else dict(items)

    def inline(self, name: str) -> Text:
        """As `short`, for the middle of a sentence."""
        if self.symbol(name) or name not in self.descriptions:
            return self.short(name)
        words = self.descriptions[name]
        is_proper = re.match(r"\w+('s q|-[A-Z])|.[A-Z&]", words)  # Tobin's q, Han-Phillips, TFP
        return [words[0].lower() + words[1:] if words[0].isascii() and not is_proper else words]

    def sentence(self, text: str) -> Text:
        """`text` with a label for each name that cannot be an ordinary word.

        Commands in backticks, and an option's NAME=VALUE, keep the names that a user must type.
        """
        parts: Text = []
        end = 0
        # A text may write the symbol itself, as φ_k.
        spelt = {self.symbol(name): name for name in self.symbols}
        for match in re.finditer(r"`[^`]*`|\w+=\S+|(?<![\w'’-])\w+(?:\.[\w*^()]*[\w)])?", text):
            name = match[0]
            if "_" in name and name not in self.descriptions:
                name = spelt.get(Symbol.parse(name), name)
            if self.symbol(name):
                is_word = name in ("a", "A", "I") or (name.isalpha() and not Symbol.parse(name))
                is_name = not is_word or text.startswith(" = ", match.end())
            else:
                is_name = name in self.descriptions and is_code(name)
            if is_name:
                label = self.inline(name) if match.start() else self.short(name)
                parts += [text[end : match.start()], *label]
                end = match.end()
        return [part for part in (*parts, text[end:]) if part]


def is_code(name: str) -> bool:
    """Whether a name could not be mistaken for an ordinary word: sd_ik, psi0 or tfp."""
    return bool(re.search(r"[_.]|[a-z]\d|^[b-df-hj-np-tv-xz]{3,}$", name))
