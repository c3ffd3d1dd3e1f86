"""Any text as LaTeX that compiles under pdfLaTeX with no package, and an estimate of its width."""

# ruff: noqa: RUF001  (characters that look like others are this file's subject)

import math
import re
import unicodedata
from functools import cache

from pylatexenc.latexencode import unicode_to_latex

from ccgym.text import printable

# XeLaTeX and LuaLaTeX are given the character itself, and pdfLaTeX a stand-in.
DEFINITION = r"\providecommand{\ccgymchar}[2]{\ifdefined\Umathchar#1\else#2\fi}"

# pylatexenc knows many more, but its commands for those need packages.
_PLAIN_LATEX = re.compile(
    "[ -~¡-¬®-ňŊ-žΑ-ΡΣ-Ωά-ία-ωϑϕϵ‐–—‖‘’“”„†‡•…‰′€™ℏℓ←-↕↦⇐⇒⇔∀∂∃∆-∉∏∑-∓∗∘√∝∞∧-∫∼≃≈≠≡≤≥≪≫⊂⊃⊆⊇⊕-⊗⊤⊥⋅⋆⟨⟩]"
)
# The default font encoding lacks these commands. LaTeX can always switch to T1, which has them.
_NEEDS_T1 = re.compile(r"\\(k|dh|th|dj|ng|guillemot\w+|quotedblbase)\b", re.IGNORECASE)
# After a row's end, brackets and a star would be read as arguments. The others would be set as other characters.
_PROTECTED = {character: f"{{{character}}}" for character in "[]*`'"} | {"|": r"\textbar{}", '"': r"\texttt{\char34}"}
# For the letters that pylatexenc lacks: the commands for each combining mark, in text and on a Greek letter.
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030c\u0323\u0326", "`'^~=u.\"vdc"))
_MATH_ACCENTS = {"\u0301": "acute", "\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}
_CYRILLIC = dict(zip("абвгдеёзийклмнопрстуфыьэіїґ", "abvgdeëzijklmnoprstufy'èiïg"))
_CYRILLIC |= dict(zip("жхцчшщъюяє", ["zh", "kh", "ts", "ch", "sh", "shch", "''", "yu", "ya", "ye"]))
# In ems of Computer Modern, rounded up.
_WIDTHS = {".,:;!'`|[]il": 0.28, " -fj": 0.34, "()rstI": 0.4, "cez": 0.45, "0123456789ago/*": 0.5, "mw%#&": 0.84}
# It stretches a little, so that a justified line can end in one.
_BREAK = r"\hskip0pt plus1pt{}"


def latex_text(text: str, longest_word: float = math.inf) -> str:
    """A word wider than `longest_word` ems may break after a colon and, if that is not enough, anywhere."""
    words = [_word(word, longest_word) for word in printable(text).split(" ")]
    return re.sub("-(?=-)", "-{}", " ".join(words))


def width(text: str) -> float:
    """In ems, under pdfLaTeX."""
    return sum(_written(letter)[1] for letter in _letters(printable(text)))


def _word(word: str, longest: float) -> str:
    pieces = [_written(letter)[0] for letter in _letters(word)]
    if longest == math.inf or width(word) <= longest:
        return "".join(pieces)
    if len(parts := re.findall("[^:]*:|[^:]+", word)) > 1:
        return _BREAK.join(_word(part, longest) for part in parts)
    return _BREAK.join(pieces)


def _letters(text: str) -> list[str]:
    """Each character with the combining accents that follow it."""
    return re.findall(".[\u0300-\u036f]*", unicodedata.normalize("NFC", text))


@cache
def _written(letter: str) -> tuple[str, float]:
    """The LaTeX and its width."""
    base, *marks = list(unicodedata.normalize("NFD", letter))
    simpler = unicodedata.normalize("NFKC", letter)
    if simpler != letter and not unicodedata.combining(simpler[-1]):  # a subscript, a ligature or a unit's sign
        script = _SCRIPTS.get(unicodedata.decomposition(letter[0]).partition(" ")[0])
        return rf"\{script}{{{latex_text(simpler)}}}" if script else latex_text(simpler), width(simpler)
    if _PLAIN_LATEX.fullmatch(letter):
        latex = _PROTECTED.get(letter) or unicode_to_latex(letter, replacement_latex_protection="braces")
        return rf"{{\fontencoding{{T1}}\selectfont{latex}}}" if _NEEDS_T1.search(latex) else latex, _width(base)
    if base.isascii() and base.isalpha() and all(mark in _ACCENTS for mark in marks):
        latex = base
        # TeX can put a mark below an accented letter, but no accent on a letter with a mark below.
        for mark in sorted(marks, key=unicodedata.combining, reverse=True):
            latex = rf"\{_ACCENTS[mark]}{{{latex}}}"
        return latex, _width(base)
    if re.fullmatch("[Α-ΡΣ-Ωα-ω]", base) and len(marks) == 1 and marks[0] in _MATH_ACCENTS:
        return rf"$\{_MATH_ACCENTS[marks[0]]}{{{_written(base)[0]}}}$", _width(base)
    stand_in = "".join(map(_stand_in, letter))
    if not letter.isprintable() or letter[0].isascii():
        return latex_text(stand_in), width(stand_in)
    return rf"\ccgymchar{{{letter}}}{{{latex_text(stand_in)}}}", width(stand_in)


def _width(character: str) -> float:
    if character in "MW" or not character.isascii():
        return 1.03
    usual = 0.8 if character.isupper() or character in "+=<>" else 0.56
    return next((ems for characters, ems in _WIDTHS.items() if character in characters), usual)


def _stand_in(character: str) -> str:
    """Cyrillic is transliterated, a symbol is named, and all else is given by its code point."""
    if _PLAIN_LATEX.fullmatch(character):
        return character
    if latin := _CYRILLIC.get(character.lower()):
        return latin.capitalize() if character.isupper() else latin
    if "\ufe00" <= character <= "\ufe0f" or character == "\u200d":  # these only choose an emoji's look
        return ""
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isalpha() and _PLAIN_LATEX.fullmatch(base):
        return base + "".join(map(_stand_in, marks))
    name = unicodedata.name(character, "") if unicodedata.category(character).startswith("S") else ""
    return f"[{name.lower() or f'U+{ord(character):04X}'}]"
