"""Tokens back to text, spaced the way that the target corpus spaces them."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import pairwise

from torchsmt.text.tokenizer import is_unspaced

_QUOTES = "\"'"  # the same sign opens and closes
_CLOSING = set(".,;:!?%…।॥،؛؟”’»") | {"..."}
_OPENING = set("¿¡„‚‘«$£")
_EVIDENCE = 20  # net occurrences before a corpus may respace "50%" or "$5"


class Detokenizer:
    """`glue` holds "<x" if x joins the token before it and "x>" if it joins the one after."""

    def __init__(self, glue: Mapping[str, bool] | None = None) -> None:
        self.glue = dict(glue or {})

    @staticmethod
    def count(sentences: Iterable[Sequence[Sequence[str]]]) -> Counter[tuple[str, str, bool]]:
        """From sentences whose tokens are grouped as `Tokenizer.chunks` groups them."""
        gaps: Counter[tuple[str, str, bool]] = Counter()
        for chunks in sentences:
            joined = [i > 0 for chunk in chunks for i in range(len(chunk))]
            roles = _roles([token for chunk in chunks for token in chunk])
            gaps.update((*pair, j) for pair, j in zip(pairwise(roles), joined[1:], strict=True))
        return gaps

    @staticmethod
    def learn(gaps: Counter[tuple[str, str, bool]]) -> "Detokenizer":
        # A gap between two signs is evidence only for a sign never seen beside a word.
        beside_word: Counter[str] = Counter()
        beside_sign: Counter[str] = Counter()
        for (left, right, is_joined), count in gaps.items():
            vote = count if is_joined else -count
            if right:
                (beside_sign if left else beside_word)[f"<{right}"] += vote
            if left:
                (beside_sign if right else beside_word)[f"{left}>"] += vote
        glue = {key: False for key, votes in beside_sign.items() if votes < 0}
        glue |= {key: votes > 0 for key, votes in sorted(beside_word.items())}
        doubtful = {key for key in ("<%", "$>", "£>") if abs(beside_word[key]) < _EVIDENCE}
        return Detokenizer({key: joins for key, joins in glue.items() if key not in doubtful})

    def __call__(self, tokens: Sequence[str], words: Collection[str] = ()) -> str:
        """Tokens among `words` are spaced as plain words, whatever signs they start or end in."""
        roles = list(_roles(["word" if token in words else token for token in tokens]))
        parts = list(tokens[:1])
        for i in range(1, len(tokens)):
            joined = self._joins_next(roles[i - 1]) or self._joins_previous(roles[i])
            if not (joined or (is_unspaced(tokens[i - 1][0]) and is_unspaced(tokens[i][0]))):
                parts.append(" ")
            parts.append(tokens[i])
        return "".join(parts)

    def _joins_previous(self, role: str) -> bool:
        usual = role in _CLOSING or role.endswith("close") or _category(role) == "Pe"
        return self.glue.get(f"<{role}", usual or role.lower() in ("n't", "'s", "n’t", "’s"))

    def _joins_next(self, role: str) -> bool:
        usual = role in _OPENING or role.endswith("open") or _category(role) == "Ps"
        return self.glue.get(f"{role}>", usual or (len(role) > 1 and role[-1] in "'’"))


def _category(role: str) -> str:
    return unicodedata.category(role) if len(role) == 1 else ""


def _roles(tokens: Sequence[str]) -> Iterator[str]:
    """What spacing is learned for: signs and clitics. Every other word has the empty role."""
    opened = dict.fromkeys(_QUOTES, False)
    for i, token in enumerate(tokens):
        if token in opened:
            opened[token] = not opened[token] and token in tokens[i + 1 :]
            yield f"{token} {'open' if opened[token] else 'close'}"
        elif token[0] in "'’" or token[-1] in "'’" or token.lower() in ("n't", "n’t"):
            yield token
        else:
            yield "" if any(map(str.isalnum, token)) else token
