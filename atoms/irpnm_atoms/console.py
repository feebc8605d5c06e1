"""Mathematical text that any console can print, even one whose encoding has no Greek."""

import re
import sys
import unicodedata

# fmt: off
_SPELLED = {
    "−": "-", "–": "-", "×": "x", "·": "*", "±": "+-", "…": "...", "½": "1/2", "′": "'", "″": "''",
    "≤": "<=", "≥": ">=", "≠": "!=", "≈": "~", "⪰": ">>", "⪯": "<<", "≻": ">", "≺": "<", "∝": "~",
    "‖": "||", "⟨": "<", "⟩": ">", "→": "->", "↦": "->", "∘": "o", "⊗": "(x)", "⊙": "*", "∈": "in",
    "∞": "inf", "√": "sqrt", "∇": "grad ", "∂": "d", "Σ": "sum", "λ": "lambda", "Λ": "Lambda",
}
# fmt: on
_SCRIPTS = {"<super>": "^", "<sub>": "_"}


def printable(text: str) -> str:
    """The text, with whatever standard output cannot encode spelled out in ASCII.

    `print` would raise on such a character: on Windows a redirected stream is cp1252, and strict.
    """
    encoding = getattr(sys.stdout, "encoding", None)
    if text.isascii() or not isinstance(encoding, str) or _encodes(text, encoding):
        return text
    return re.sub(r"[^\0-\x7f]", lambda c: c[0] if _encodes(c[0], encoding) else _spelled(c[0]), text)


def _encodes(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _spelled(character: str) -> str:
    if character.isascii() or character in _SPELLED:
        return _SPELLED.get(character, character)
    if (plain := unicodedata.normalize("NFKD", character)) != character:
        script = _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0], "")
        return script + "".join(_spelled(part) for part in plain if not unicodedata.combining(part))
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].capitalize() if character.isupper() else name.split()[-1].lower()
    return character.encode("ascii", "backslashreplace").decode()
