"""Semantic dependency graphs: content lemmas, deep relations and features, with no word order.

They are made from Universal Dependencies trees. A graph is held as a tree plus the further edges
that control and coordination add.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple

from torchsmt.syntax.conllu import Tree

ROOT = "Root"
SUBJECT = "Dsub"
OBJECT = "Dobj"
MARKER, HELPER, SIGN = "marker", "helper", "sign"  # what a function word folds into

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
_NEGATIONS = {"not", "n't", "'t", "nicht", "ne", "pas"}
_AGENT_MARKERS = {"by", "von", "durch", "par"}
_OWN_FEATURES = {"Tense", "VerbForm", "Degree", "Poss", "Reflex", "Polarity", "Aspect", "NumType"}
_AGREEMENT_FEATURES = {"Number", "Person", "Gender"}
_NOMINAL = {"NOUN", "PROPN", "PRON"}
_ENCLOSURES = {
    '"': "Quoted",
    "“": "Quoted",
    "„": "Quoted",
    "«": "Quoted",
    "(": "Aside",
    "[": "Aside",
}
_CLOSERS = frozenset("”»)]")
HELPER_FEATURES = "Definite", "Aux", "Voice", "Copula", "Neg", "Time"  # expressed by function words
INNER_SIGNS = "Before", "After"  # the commas and the like on either side of a node's word
SIGN_FEATURES = "End", "Quoted", "Aside", *INNER_SIGNS


class Concept(NamedTuple):
    lemma: str
    tag: str
    relation: str  # to its parent, such as "Dsub" or "Obl:in"
    features: str  # sorted, as in "Definite=Def|Number=Plur"
    # Transfer may leave the features open, dictate the words, and note where the node came from.
    options: tuple[tuple[str, float], ...] = ()  # features with their log probabilities
    literal: tuple[str, ...] = ()
    source: int = -1
    position: int = -1  # of that source node's word


@dataclass(frozen=True)
class Graph:
    """Parents come before their children. Node 0 is the root."""

    nodes: tuple[Concept, ...]
    parents: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def children(self) -> list[list[int]]:
        below: list[list[int]] = [[] for _ in self.nodes]
        for node, parent in enumerate(self.parents[1:], 1):
            below[parent].append(node)
        return below

    @cached_property
    def shared(self) -> dict[int, int]:
        """For a controlled or coordinated predicate that has no subject of its own, the one it
        shares."""
        shared: dict[int, int] = {}
        for node, concept in enumerate(self.nodes):
            kind = base(concept.relation)
            parent = self.parents[node]
            if (
                concept.tag == "VERB"
                and kind in ("Xcomp", "Conj")
                and self.argument(node, SUBJECT) is None
            ):
                roles = (OBJECT, SUBJECT) if kind == "Xcomp" else (SUBJECT,)
                found = [self.argument(parent, role) for role in roles] + [shared.get(parent)]
                if (controller := next((n for n in found if n is not None), None)) is not None:
                    shared[node] = controller
        return shared

    def argument(self, node: int, relation: str) -> int | None:
        return next(
            (c for c in self.children[node] if base(self.nodes[c].relation) == relation), None
        )

    def unfolded(self) -> "Graph":
        """A tree, in which each shared argument's head is copied to all its predicates."""
        copies = tuple(self.nodes[node]._replace(relation=SUBJECT) for node in self.shared.values())
        return Graph(self.nodes + copies, self.parents + tuple(self.shared))

    def __str__(self) -> str:
        lines = []
        stack = [(0, "")]
        while stack:
            node, indent = stack.pop()
            concept = self.nodes[node]
            lines.append(f"{indent}{concept.relation} {concept.lemma} {concept.features}".rstrip())
            if node in self.shared:
                lines.append(f"{indent}  {SUBJECT} = {self.nodes[self.shared[node]].lemma}")
            stack += [(child, f"{indent}  ") for child in reversed(self.children[node])]
        return "\n".join(lines)


@dataclass(frozen=True)
class Analysis:
    """A graph, and how it stood in its sentence. Only training and word links use the latter."""

    graph: Graph
    positions: tuple[int, ...]  # [node]: its word
    owners: tuple[int, ...]  # [word]: the node that it is, or is folded into
    roles: tuple[str, ...]  # [word]: empty for a content word


def base(relation: str) -> str:
    return relation.partition(":")[0]


def as_root(relation: str) -> str:
    """A root keeps its marker: "Obl:in" becomes "Root:in", as in "He is in a bar"."""
    return ROOT + relation.removeprefix(base(relation))


def read_features(features: str) -> dict[str, str]:
    return dict(item.partition("=")[::2] for item in features.split("|") if "=" in item)


@lru_cache(maxsize=1 << 14)
def only_features(features: str, names: tuple[str, ...], keep: bool = True) -> str:
    return "|".join(
        item for item in features.split("|") if (item.partition("=")[0] in names) == keep
    )


def write_features(features: Mapping[str, str]) -> str:
    return "|".join(f"{name}={value}" for name, value in sorted(features.items()))


def analyze(tree: Tree, content: Collection[int] = (), absorbed: Collection[int] = ()) -> Analysis:
    """The words in `content` become nodes whatever their label. Those in `absorbed` vanish into
    their head."""
    heads = list(tree.heads)
    morphology = [read_features(features) for features in tree.features]
    roots = [word for word, head in enumerate(heads) if head < 0]
    for previous, word in pairwise(roots):
        heads[word] = previous
    roles = [
        "" if w in content or w in roots else _role(tree, w, morphology[w])
        for w in range(len(tree))
    ]
    for word, label in enumerate(tree.labels):
        if word in absorbed:
            roles[word] = SIGN
        elif label == "fixed" and word not in content and word not in roots and roles[heads[word]]:
            roles[word] = roles[heads[word]]

    def content_word(word: int) -> int:
        while word >= 0 and roles[word]:
            word = heads[word]
        return word

    folded = defaultdict[int, list[int]](list)
    below = defaultdict[int, list[int]](list)
    for word, role in enumerate(roles):
        if word not in absorbed:
            (folded[content_word(word)] if role else below[content_word(heads[word])]).append(word)
    concepts = {
        word: _concept(tree, word, [(w, roles[w]) for w in folded[word]], below[word], morphology)
        for word, role in enumerate(roles)
        if not role
    }
    concepts[roots[0]] = concepts[roots[0]]._replace(relation=as_root(concepts[roots[0]].relation))
    positions = list[int]()
    parents = []
    stack = [(roots[0], -1)]
    while stack:  # children go by their content, so that nothing of the word order is left
        word, parent = stack.pop()
        parents.append(parent)
        passive = "Voice=Pass" in concepts[word].features
        for child in below[word]:
            kind, _, marker = concepts[child].relation.partition(":")
            if passive and kind == "Obl" and marker in _AGENT_MARKERS:
                concepts[child] = concepts[child]._replace(relation=SUBJECT)
        order = sorted(
            below[word], key=lambda w: (concepts[w].relation, *concepts[w][:4]), reverse=True
        )
        stack += [(child, len(positions)) for child in order]
        positions.append(word)
    node = {word: number for number, word in enumerate(positions)}
    graph = Graph(tuple(concepts[word] for word in positions), tuple(parents))
    return Analysis(
        graph,
        tuple(positions),
        tuple(node[content_word(w)] for w in range(len(tree))),
        tuple(roles),
    )


def _role(tree: Tree, word: int, morphology: Mapping[str, str]) -> str:
    label = base(tree.labels[word])
    is_article = label == "det" and (
        "Definite" in morphology or morphology.get("PronType") == "Art"
    )
    if is_article or (label == "advmod" and tree.forms[word].lower() in _NEGATIONS):
        return HELPER
    return _ROLES.get(label, "")


def _concept(
    tree: Tree,
    word: int,
    folded: list[tuple[int, str]],
    children: list[int],
    morphology: list[dict[str, str]],
) -> Concept:
    label = tree.labels[word]
    tag = tree.tags[word]
    own = morphology[word]
    labels = [tree.labels[child] for child in children]
    # Agreement is the generator's job, unless it is all that shows of a dropped subject.
    agrees = (
        tag in _NOMINAL
        or "Poss" in own
        or (own.get("Person") in ("1", "2") and not any("subj" in x for x in labels))
    )
    kept = _OWN_FEATURES | _AGREEMENT_FEATURES if agrees else _OWN_FEATURES
    features = {name: value for name, value in own.items() if name in kept or value == "Imp"}
    if own.get("Voice") == "Pass" or any(x.endswith(":pass") for x in labels):
        features["Voice"] = "Pass"
    markers = []
    for other, role in folded:
        form = tree.forms[other].lower()
        lemma = tree.lemmas[other].lower()
        kind = tree.labels[other]
        if role == MARKER:
            markers.append(form)
        elif role == SIGN:
            if form in _ENCLOSURES:
                features[_ENCLOSURES[form]] = "Yes"
            elif other == len(tree) - 1:
                features["End"] = form.replace("|", "¦")
            elif form not in _CLOSERS:
                side = INNER_SIGNS[other > word]
                features[side] = f"{features.get(side, '')} {form}".strip().replace("|", "¦")
        else:
            features |= _helper_features(form, lemma, kind, morphology[other], features)
    relation = _RELATIONS.get(label) or _RELATIONS.get(base(label)) or base(label).capitalize()
    # A case ending does an adposition's work. On a name, it may stand on the last word.
    cases = [
        morphology[w].get("Case", "Nom")
        for w in (word, *children)
        if w == word or tree.labels[w] == "flat"
    ]
    if not markers and relation in ("Obl", "Nmod"):
        markers = [case.upper() for case in cases if case != "Nom"][-1:]
    if markers and label != "obl:agent":
        relation += ":" + "_".join(markers)
    return Concept(tree.lemmas[word], tag, relation, write_features(features))


def _helper_features(
    form: str, lemma: str, label: str, morphology: Mapping[str, str], so_far: Mapping[str, str]
) -> dict[str, str]:
    if base(label) == "det":
        return {"Definite": morphology.get("Definite", lemma).replace("|", "¦")}
    if base(label) not in ("aux", "cop"):
        return {"Neg": "Yes"} if label != "fixed" else {}
    features = (
        {"Time": morphology["Tense"]}
        if morphology.get("VerbForm") == "Fin" and "Tense" in morphology
        else {}
    )
    if label == "cop":
        return features | {"Copula": "Yes"}
    if label == "aux:pass":
        return features | {"Voice": "Pass"}
    name = (
        lemma if "Tense" in morphology or morphology.get("VerbForm") == "Inf" else form
    )  # a modal does not inflect
    names = sorted({*so_far.get("Aux", "").split("+"), name.replace("|", "¦")} - {""})
    return features | {"Aux": "+".join(names)}
