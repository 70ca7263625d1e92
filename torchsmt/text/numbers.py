"""The values of numbers, and the marks that each language writes them with."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

_SPACES = " \u00a0\u202f\u2009"
_NUMBER = re.compile(rf"(?:(?<!\w)[-−])?\d+(?:(?:[.,:]|[{_SPACES}](?=\d{{3}}(?!\d)))\d+)*")
_BARE = re.compile(r"[-+−.]?\d[\d.,:/-]*")
_GROUP_MARK = re.compile(rf"[.,{_SPACES}](?=\d{{3}}(?!\d))")
_DECIMAL = re.compile(r"(?<![\w.,])\d+([.,])\d{1,2}(?![.,]?\d|\w)")
_THOUSANDS = re.compile(rf"(?<![\w.,])[1-9]\d{{0,2}}([.,{_SPACES}])\d{{3}}(?!\d)")
_AGREEMENT = 2 / 3  # the share that a mark needs to be the language's own


def is_bare_number(token: str) -> bool:
    """Such as 12, -3.5, 15:30, 3. and 1995-2000, but not 3rd."""
    return _BARE.fullmatch(token) is not None


def values_in(token: str) -> list[str]:
    """The token's numbers, spelled alike in all languages: "1.000,5" and "1,000.5" give 1000.5."""
    values = []
    for number in _NUMBER.findall(token):
        digits = "".join(str(unicodedata.digit(c, c)) for c in _GROUP_MARK.sub("", number))
        values.append(re.sub("[,:]", ".", digits).replace("−", "-"))
    return values


@dataclass(frozen=True)
class NumberMarks:
    """Each is empty if the corpus does not show it."""

    decimal: str = ""
    group: str = ""

    @staticmethod
    def learn(lines: Iterable[str]) -> "NumberMarks":
        decimals: Counter[str] = Counter()
        groups: Counter[str] = Counter()
        for line in lines:
            decimals.update(_DECIMAL.findall(line))
            groups.update(_THOUSANDS.findall(line))
        decimal = _agreed(decimals)
        del groups[decimal]
        return NumberMarks(decimal, _agreed(groups))

    def respell(self, text: str, target: "NumberMarks") -> str:
        """The text with the target's marks in each number that is written with ours."""
        return _NUMBER.sub(lambda number: self._respell(number[0], target), text)

    def _respell(self, number: str, target: "NumberMarks") -> str:
        whole, mark, fraction = number.partition(self.decimal or "\0")
        group = f"[{_SPACES}]" if self.group.isspace() else re.escape(self.group or "\0")
        is_ours = re.fullmatch(rf"[-−]?(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+)", whole)
        if not is_ours or (mark and not (fraction.isdigit() and target.decimal)):
            return number
        if re.search(group, whole) and not target.group:
            return number
        return re.sub(group, target.group, whole) + (target.decimal + fraction if mark else "")


def _agreed(marks: Counter[str]) -> str:
    """The commonest mark, if it clearly is. All kinds of space vote together."""
    for mark, count in marks.most_common(1):
        votes = sum(marks[space] for space in _SPACES) if mark in _SPACES else count
        if votes >= _AGREEMENT * marks.total():
            return mark
    return ""
