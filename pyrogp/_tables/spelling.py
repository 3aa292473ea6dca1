"""Text that a person reads otherwise than a program does: blanks, other spellings and formatted numbers."""

import re
import unicodedata
from collections.abc import Sequence

from pyrogp._util.inputs import warn_about_data

_NO_DATA = re.compile(r"n/?a|n\.[ad]\.?|nan|<na>|nat|null|\\n|[-–—.?*]+|#(n/a|[a-z/0]+[!?])|#+|-9{3,}")
_DATE_OR_TIME = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])(\d\d?|[a-z]{3})\3\d{2,4})([ t].*)?|\d\d?:\d\d.*"
)
#: A number with a decimal comma, thousands separators, a percent sign or a typographic minus.
_FORMATTED = re.compile(
    r"[-+−–]?(\d[\d.]*(,[\d.,]+(e[-+]?\d+)? ?%?| ?%)|\d{1,3}([ '’_]\d{3})+([.,]\d+)?|\d{1,3}(\.\d{3}){2,})"
    r"|[−–]\d[\d.]*"
)
#: A number with a currency, a bound or brackets before it, or a unit after it.
_DECORATED = re.compile(
    r"(?:[-−(<>≤≥~=$€£¥₹] ?|(?:usd|eur|gbp|chf) ?)*[-+−]?\d(?:[\d.,'’ ]*\d)?[-)]? ?(?P<unit>\D{0,8}[23]?)"
)


def _visible(text: str) -> str:
    """Text in one Unicode form and case, without invisible characters, quotes or spare spaces."""
    letters = unicodedata.normalize("NFKC", text).casefold()
    shown = "".join(letter for letter in letters if unicodedata.category(letter) != "Cf")
    return " ".join(shown.split()).strip("'\"")


def is_blank(value: object) -> bool:
    """Whether a cell is text that shows nothing, and so is as missing as an empty one."""
    return isinstance(value, str) and not value.strip().strip("\u200b\ufeff")


def is_formatted_number(text: str) -> bool:
    """Whether text is a number that only its writer can read, such as "1,200" or "1 200"."""
    return _FORMATTED.fullmatch(_visible(text)) is not None


def _skeleton(level: str) -> str:
    """What the spellings of one name share: no accents or final stop, and one separator between words."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", _visible(level)))
    return re.sub(r"(?<=\w)[-_ ]+(?=\w)", " ", letters).rstrip(".,;")


def check_spellings(levels: Sequence[str], description: str) -> None:
    """Warn of two levels that look like one, and of a level that looks like a mark for missing data."""
    first_spellings: dict[str, str] = {}
    for level in levels:
        other = first_spellings.setdefault(_skeleton(level), level)
        if other != level:
            cause = "spaces" if level.split() == other.split() else "letter case, accents or punctuation"
            warn_about_data(
                f"The levels {level!r} and {other!r} of {description} differ only by {cause}, but are fitted "
                "apart. Spell them alike if they are one level."
            )
            break
    if marks := [level for level in levels if _NO_DATA.fullmatch(_visible(level))]:
        warn_about_data(
            f"{description} has {marks[0]!r}, which was read as a level. If it marks missing data, make it "
            "NaN, as the na_values of pandas.read_csv does."
        )


def check_quantities(levels: Sequence[str], description: str) -> None:
    """Warn of text that is read as categories, but mostly spells dates, or numbers in one unit."""
    texts = [_visible(level) for level in levels]
    units = [found["unit"] for found in map(_DECORATED.fullmatch, texts) if found]
    if 2 * sum(_DATE_OR_TIME.fullmatch(text) is not None for text in texts) > len(texts):
        kind = "dates or times"
    elif 2 * len(units) > len(texts) and len(set(units) - {""}) <= 1:
        kind = "numbers"
    else:
        return
    example = next((level for level in levels if not level.isdigit()), levels[0])
    warn_about_data(
        f"{description} looks like {kind}, but holds text such as {example!r}, so it was read as "
        f"{len(levels)} categories. Convert it to numbers, or make it categorical if that is meant."
    )
