"""What a word of a Universal Dependencies tree becomes in a semantic graph.

These are functions of strings alone. A text has few distinct arguments, so they are cached.
"""

from functools import lru_cache

from torchsmt.syntax.graphs import (
    HELPER,
    INNER_SIGNS,
    MARKER,
    OBJECT,
    SIGN,
    SUBJECT,
    base,
    read_features,
    write_features,
)

NEGATIONS = "not", "n't", "'t", "nicht", "ne", "pas"  # that fold into the feature Neg
AGENT_MARKERS = "by", "von", "durch", "par"
MODAL = "aux:modal"  # the label of a verb that transfer takes for an auxiliary
NEGATOR = "advmod:neg"  # and that of a further word that it takes for a negation

_RELATIONS = {
    "nsubj": SUBJECT,
    "csubj": SUBJECT,
    "nsubj:pass": OBJECT,
    "csubj:pass": OBJECT,
    "obl:agent": SUBJECT,
    "obj": OBJECT,
    "iobj": "Dind",
    "ccomp": "Comp",
    "xcomp": "Xcomp",
    "amod": "Attrib",
    "nummod": "Count",
    "nmod:poss": "Poss",
    "det:poss": "Poss",
    "compound:prt": "Particle",
    "acl:relcl": "Relative",
    "root": "Next",  # a further root
}
_ROLES = {"case": MARKER, "mark": MARKER, "cc": MARKER, "aux": HELPER, "cop": HELPER, "punct": SIGN}
_OWN_FEATURES = {"Tense", "VerbForm", "Degree", "Poss", "Reflex", "Polarity", "Aspect", "NumType"}
_AGREEMENT_FEATURES = {"Number", "Person", "Gender"}
_NOMINAL = {"NOUN", "PROPN", "PRON"}
_ENCLOSURES = dict.fromkeys('"“„«', "Quoted") | dict.fromkeys("([", "Aside")
_CLOSERS = frozenset("”»)]")

_cached = lru_cache(maxsize=1 << 15)


@_cached
def role_of(label: str, morphology: str, is_negation: bool) -> str:
    """Returns what a function word folds into, or "" for a content word."""
    kind = base(label)
    features = read_features(morphology)
    is_article = kind == "det" and ("Definite" in features or features.get("PronType") == "Art")
    if is_article or (kind == "advmod" and is_negation) or label == NEGATOR:
        return HELPER
    return _ROLES.get(kind, "")


@_cached
def own_features(tag: str, morphology: str, has_subject: bool, has_passive_child: bool) -> str:
    """Returns the features that a content word shows itself.

    Agreement is the generator's job, unless it is all that shows of a dropped subject.
    """
    own = read_features(morphology)
    hides_subject = own.get("Person") in ("1", "2") and not has_subject
    agrees = tag in _NOMINAL or "Poss" in own or hides_subject
    kept = _OWN_FEATURES | _AGREEMENT_FEATURES if agrees else _OWN_FEATURES
    features = {name: value for name, value in own.items() if name in kept or value == "Imp"}
    if own.get("Voice") == "Pass" or has_passive_child:
        features["Voice"] = "Pass"
    return write_features(features)


@_cached
def sign_features(form: str, follows_its_node: bool, ends_sentence: bool) -> str:
    if form in _ENCLOSURES:
        return f"{_ENCLOSURES[form]}=Yes"
    if form in _CLOSERS and not ends_sentence:
        return ""
    return f"{'End' if ends_sentence else INNER_SIGNS[follows_its_node]}={_escaped(form)}"


@_cached
def helper_features(form: str, lemma: str, label: str, morphology: str) -> str:
    own = read_features(morphology)
    if base(label) == "det":
        return f"Definite={_escaped(own.get('Definite', lemma))}"
    if base(label) not in ("aux", "cop"):
        return "" if label == "fixed" else "Neg=Yes"
    features = {"Time": own["Tense"]} if own.get("VerbForm") == "Fin" and "Tense" in own else {}
    if label == "cop":
        features["Copula"] = "Yes"
    elif label == "aux:pass":
        features["Voice"] = "Pass"
    elif label == MODAL and own.get("Mood", "Ind") != "Ind":
        features["Aux"] = _escaped(f"{lemma}.{own['Mood']}")
    else:
        inflects = "Tense" in own or own.get("VerbForm") == "Inf"  # an English modal does not
        features["Aux"] = _escaped(lemma if inflects else form)
    return write_features(features)


@_cached
def node_features(own: str, of_function_words: str) -> str:
    """Auxiliaries and inner signs pile up. Of any other feature, the last value holds."""
    features = read_features(own)
    for item in filter(None, of_function_words.split("|")):
        name, _, value = item.partition("=")
        if name == "Aux":
            value = "+".join(sorted({*features.get(name, "").split("+"), value} - {""}))
        elif name in INNER_SIGNS:
            value = f"{features.get(name, '')} {value}".strip()
        features[name] = value
    return write_features(features)


@_cached
def case_of(morphology: str) -> str:
    """Returns the case in capitals, or "" for the nominative."""
    case = read_features(morphology).get("Case", "Nom")
    return "" if case == "Nom" else case.upper()


@_cached
def relation_of(label: str, markers: str, case: str) -> str:
    """A case ending does an adposition's work where there is none."""
    relation = _RELATIONS.get(label) or _RELATIONS.get(base(label)) or base(label).capitalize()
    if not markers and relation in ("Obl", "Nmod"):
        markers = case
    return f"{relation}:{markers}" if markers and label != "obl:agent" else relation


def _escaped(value: str) -> str:
    return value.replace("|", "¦")
