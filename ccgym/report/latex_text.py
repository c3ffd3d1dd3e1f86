"""Any text as LaTeX that compiles under pdfLaTeX with no package, and an estimate of its width."""

# ruff: noqa: RUF001  (characters that look like others are this file's subject)

import math
import re
import unicodedata

from ccgym.text import printable

# XeLaTeX and LuaLaTeX are given the character itself, and pdfLaTeX a stand-in.
DEFINITION = r"\providecommand{\ccgymchar}[2]{\ifdefined\Umathchar#1\else#2\fi}"

_ESCAPED = {
    **{character: f"\\{character}" for character in "{}$&#_%"},
    # After a row's end, brackets and a star would be read as arguments. Quotes would form ligatures.
    **{character: f"{{{character}}}" for character in "[]*`'"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
}


def _pairs(text: str) -> dict[str, str]:
    """From words that each hold a character and then what stands for it."""
    return {word[0]: word[1:] for word in text.split()}


_TEXT_COMMANDS = _pairs(
    "ßss æae ÆAE œoe ŒOE øo ØO łl ŁL ıi ȷj §S ¶P †dag ‡ddag …dots £pounds €texteuro ¥textyen ©copyright "
    "®textregistered ™texttrademark °textdegree ‰textperthousand •textbullet –textendash —textemdash "
    "‘textquoteleft ’textquoteright “textquotedblleft ”textquotedblright ¡textexclamdown ¿textquestiondown"
)
# The default font encoding lacks these, and the ogonek. LaTeX can always switch to T1, which has them.
_T1_COMMANDS = _pairs("ðdh ÐDH þth ÞTH đdj ĐDJ ŋng ŊNG «guillemotleft »guillemotright „quotedblbase")
_OGONEK = "\u0328"
_MATH_COMMANDS = _pairs(
    "±pm ∓mp ≤leq ≥geq ≠neq ≈approx ≡equiv ∼sim ≪ll ≫gg ∝propto ∞infty ×times ÷div ·cdot ⋅cdot ∘circ ∗ast ⋆star "
    "√surd ∂partial ∇nabla ∆Delta ∑Sigma ∏Pi ∫smallint ∈in ∉notin ⊂subset ⊆subseteq ∪cup ∩cap ∅emptyset "
    "∀forall ∃exists ¬neg ∧wedge ∨vee ⊕oplus ⊖ominus ⊗otimes ⊥perp ⊤top ‖Vert ⟨langle ⟩rangle ℓell ℏhbar "
    "→rightarrow ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ⇒Rightarrow ↦mapsto ςvarsigma ϑvartheta ϕphi ϵepsilon"
) | {
    letter: name.title() if letter.isupper() else name
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for name in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}
_SYMBOLS = (
    {character: rf"\{name}{{}}" for character, name in _TEXT_COMMANDS.items()}
    | {character: rf"{{\fontencoding{{T1}}\selectfont\{name}}}" for character, name in _T1_COMMANDS.items()}
    | {character: rf"$\{name}$" for character, name in _MATH_COMMANDS.items()}
    # TeX has no commands for the Greek letters that look like Latin ones.
    | dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧ", "ABEZHIKMNOPTYX"))
    | {"\u03bf": "$o$", "\u2212": "$-$", "\u2032": "$'$", "\u2044": "/", "\u2010": "-"}
)
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0331", "`'^~=u.\"rHvdcb")
)
_ACCENTS["\u0326"] = "textcommabelow"
_MATH_ACCENTS = _pairs("\u0300grave \u0301acute \u0302hat \u0303tilde \u0304bar \u0307dot \u0308ddot \u20d7vec")
_CYRILLIC = _pairs(
    "аa бb вv гg дd еe ёë жzh зz иi йj кk лl мm нn оo пp рr сs тt уu фf хkh цts чch шsh щshch ъ'' ыy ь' эè юyu яya "
    "іi їï єye ґg"
)
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}

# In ems of Computer Modern, rounded up.
_WIDTHS = {
    character: ems
    for characters, ems in [
        (".,:;!'`|[]il", 0.28),
        (" -fj", 0.34),
        ("()rstI", 0.4),
        ("cez", 0.45),
        ("0123456789ago/*", 0.5),
        ("mw%#&", 0.84),
        ("MW", 1.03),
    ]
    for character in characters
}
_USUAL_WIDTH = 0.56
_CAPITAL_WIDTH = 0.8
# It stretches a little, so that a justified line can end in one.
_BREAK = r"\hskip0pt plus1pt{}"


def latex_text(text: str, longest_word: float = math.inf) -> str:
    """A word wider than `longest_word` ems may break after a colon and, if that is not enough, anywhere."""
    words = [_word(word, longest_word) for word in printable(text).split(" ")]
    return re.sub("-(?=-)", "-{}", " ".join(words))


def _word(word: str, longest: float) -> str:
    pieces = [_written(cluster)[0] for cluster in _clusters(word)]
    if longest == math.inf or width(word) <= longest:
        return "".join(pieces)
    if len(parts := re.findall("[^:]*:|[^:]+", word)) > 1:
        return _BREAK.join(_word(part, longest) for part in parts)
    return _BREAK.join(pieces)


def width(text: str) -> float:
    """In ems, under pdfLaTeX."""
    return sum(_written(cluster)[1] for cluster in _clusters(printable(text)))


def _clusters(text: str) -> list[str]:
    """Each character with the accents that follow it."""
    clusters: list[str] = []
    for character in unicodedata.normalize("NFC", text):
        if clusters and unicodedata.combining(character):
            clusters[-1] += character
        else:
            clusters.append(character)
    return clusters


def _written(cluster: str) -> tuple[str, float]:
    """The LaTeX and its width."""
    if cluster.isascii():
        is_wide = cluster.isupper() or cluster in "+=<>"
        return _ESCAPED.get(cluster, cluster), _WIDTHS.get(cluster, _CAPITAL_WIDTH if is_wide else _USUAL_WIDTH)
    if cluster in _SYMBOLS:
        return _SYMBOLS[cluster], _CAPITAL_WIDTH if cluster.isalpha() else 1.0
    if accented := _accented(cluster):
        return accented, _written(unicodedata.normalize("NFD", cluster)[0])[1]
    simpler = unicodedata.normalize("NFKC", cluster)
    if simpler != cluster:  # a subscript, a ligature, a unit's sign and the like
        script = _SCRIPTS.get(unicodedata.decomposition(cluster[0]).partition(" ")[0])
        return rf"\{script}{{{latex_text(simpler)}}}" if script else latex_text(simpler), width(simpler)
    stand_in = "".join(map(_stand_in, cluster))
    if not cluster.isprintable() or cluster[0] in _ESCAPED:
        return latex_text(stand_in), width(stand_in)
    return rf"\ccgymchar{{{cluster}}}{{{latex_text(stand_in)}}}", width(stand_in)


def _accented(cluster: str) -> str | None:
    """A Latin or Greek letter with accents that TeX can place."""
    base, *marks = list(unicodedata.normalize("NFD", cluster))
    if not (marks and base.isalpha() and (base.isascii() or base in _SYMBOLS)):
        return None
    text = _SYMBOLS.get(base, base)
    if text.startswith("$") or (base.isascii() and marks == ["\u20d7"]):
        if len(marks) > 1 or marks[0] not in _MATH_ACCENTS:
            return None
        return rf"$\{_MATH_ACCENTS[marks[0]]}{{{text.strip('$')}}}$"
    if marks == [_OGONEK]:
        return rf"{{\fontencoding{{T1}}\selectfont\k{{{text}}}}}"
    if not all(mark in _ACCENTS for mark in marks):
        return None
    # TeX can put a mark below an accented letter, but no accent on a letter with a mark below.
    for mark in sorted(marks, key=unicodedata.combining, reverse=True):
        text = rf"\{_ACCENTS[mark]}{{{text}}}"
    return text


def _stand_in(character: str) -> str:
    """Cyrillic is transliterated, a symbol is named, and all else is given by its code point."""
    if character.isascii():
        return character
    if latin := _CYRILLIC.get(character.lower()):
        return latin.capitalize() if character.isupper() else latin
    if "\ufe00" <= character <= "\ufe0f" or character == "\u200d":  # these only choose an emoji's look
        return ""
    base, *marks = list(unicodedata.normalize("NFD", character))
    if marks and base.isalpha() and (base.isascii() or base in _SYMBOLS):
        return base + "".join(map(_stand_in, marks))
    name = unicodedata.name(character, "") if unicodedata.category(character).startswith("S") else ""
    return f"[{name.lower() or f'U+{ord(character):04X}'}]"
