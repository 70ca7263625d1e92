"""The strings that a node's words are stored as, and what is written where there is no example.

A *group* is the function words of one role around the head's place: "has not ◻" is stored with a
control character for each space and another for the hole.
"""

from functools import lru_cache
from itertools import takewhile
from operator import eq

from torchsmt.syntax.graphs import INNER_SIGNS, only_features, read_features, write_features

HOLE = "\x01"
SPACE = "\x02"
LITERAL_SPACE = "\n"  # between the words of a literal, which may hold any other character
COMPLETE = "Complete"  # a feature: "marker" if a literal holds its own, and the features it shows

_PAIRED = {"Aside": "()", "Quoted": '""'}

_cached = lru_cache(maxsize=1 << 15)


@_cached
def words_before(group: str) -> list[str]:
    return group.partition(HOLE)[0].split(SPACE)[:-1]


@_cached
def words_after(group: str) -> list[str]:
    return group.partition(HOLE)[2].split(SPACE)[1:]


@_cached
def holds_role(features: str, role: str) -> bool:
    return role in read_features(features).get(COMPLETE, "")


@_cached
def left_to_say(features: str) -> str:
    """Returns the features without those that a literal already shows."""
    shown = read_features(features).get(COMPLETE, "").split("+")
    return only_features(features, tuple(shown), keep=False)


@_cached
def ending(lemma: str, form: str) -> str:
    """Returns the letters to take off the lemma, the hole, and the letters to add."""
    agreeing = map(eq, lemma.lower(), form.lower())
    shared = sum(takewhile(bool, agreeing))
    return f"{lemma[shared:]}{HOLE}{form[shared:]}"


@_cached
def with_ending(lemma: str, ending: str) -> str:
    """Returns the form, or "" if the lemma does not end in the letters to take off."""
    old, _, new = ending.partition(HOLE)
    return lemma.removesuffix(old) + new if lemma.endswith(old) and old != lemma else ""


@_cached
def markers_named_in(relation: str) -> str:
    """Returns "out of ◻" for "Obl:out_of". A case, which is in capitals, has no word."""
    markers = [word for word in relation.partition(":")[2].split("_") if word.islower()]
    return SPACE.join([*markers, HOLE])


@_cached
def signs_named_in(features: str) -> str:
    signs = read_features(features)
    pairs = [pair for name, pair in _PAIRED.items() if name in signs]
    before, after, end = (
        signs.get(name, "").replace("¦", "|").split() for name in (*INNER_SIGNS, "End")
    )
    opening = [pair[0] for pair in pairs]
    closing = [pair[1] for pair in reversed(pairs)]
    return SPACE.join([*before, *opening, HOLE, *closing, *after, *end])


@_cached
def feature_with_time(features: str, name: str) -> str:
    """Returns one of the features together with the tense of the auxiliaries."""
    own = read_features(features)
    return write_features({key: own[key] for key in (name, "Time") if key in own})
