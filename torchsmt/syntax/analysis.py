"""Turns a batch of Universal Dependencies trees into semantic graphs."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsmt.ops.backend import call
from torchsmt.ops.groups import first_where, grouped, last_in_chain, marked, members_of
from torchsmt.ops.hashing import recombine
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.syntax import concepts
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.graphs import (
    HELPER,
    MARKER,
    PASSIVE,
    SIGN,
    SUBJECT,
    Graph,
    Graphs,
    as_root,
    base,
)
from torchsmt.syntax.trees import tree_shapes
from torchsmt.syntax.words import Words
from torchsmt.text.strings import EMPTY, Strings

_UNIQUE_LABELS = "nsubj", "obj", "iobj", "ccomp", "xcomp"  # a well-formed head has one at most


def graph_of(tree: Tree, in_chunks: bool = False) -> Graph:
    words = Words.of([tree], Strings())
    return analyze(chunked(words) if in_chunks else words).of_sentence(0)


def chunked(words: Words, absorbed: Tensor | None = None) -> Words:
    """Returns the fewest well-formed chunks of each parse, each with a root of its own.

    Of several fillers of a function that may have only one, all but the nearest are cut off.
    """
    strings = words.strings
    word = positions(words.head)
    kind = strings.map(base, words.label)
    nearest = recombine([words.head, kind], -(word - words.head).abs().float())
    is_cut = strings.among(kind, _UNIQUE_LABELS) & (words.head >= 0) & (nearest != word)
    is_cut = is_cut if absorbed is None else is_cut & ~absorbed
    label = words.label.masked_fill(is_cut, strings["root"])
    return replace(words, head=words.head.masked_fill(is_cut, -1), label=label)


def analyze(words: Words, content: Tensor | None = None, absorbed: Tensor | None = None) -> Graphs:
    """Both masks are [word]. A `content` word becomes a node whatever its label, and an `absorbed`
    one vanishes into its head."""
    strings = words.strings
    nothing = torch.zeros_like(words.head, dtype=torch.bool)
    absorbed = nothing if absorbed is None else absorbed
    head = _with_one_root(words)
    role = _roles(words, head, (words.head < 0) | (nothing if content is None else content))
    role = role.masked_fill(absorbed & (head >= 0), strings[SIGN])

    # Until the last step, nodes are in the order of their words.
    is_content = role == EMPTY
    word = where(is_content)  # [node]
    content_word = last_in_chain(torch.where(is_content, positions(head), head))  # [word]
    owner = (is_content.cumsum(0) - 1)[content_word]
    parent = torch.where(head[word] >= 0, owner[head[word]], -1)
    folded = members_of(owner.masked_fill(is_content | absorbed, -1), len(word))  # [node][word]
    features = _features(words, word, parent, folded, role)
    relation = _relations(words, word, parent, folded, role, features)

    lemma = words.lemma[word]
    tag = words.tag[word]
    sentences = Ragged.from_rows(word, words.sentence[word], len(words.offsets) - 1)
    old_to_new, depth = _preorder(strings, sentences, parent, [relation, lemma, tag, features])
    new_to_old = old_to_new.argsort()
    parent = torch.where(parent >= 0, old_to_new[parent], -1)[new_to_old]
    return Graphs(
        strings=strings,
        lemma=lemma[new_to_old],
        tag=tag[new_to_old],
        relation=relation[new_to_old],
        features=features[new_to_old],
        parent=parent,
        children=members_of(parent, len(parent)),
        offsets=sentences.offsets,
        depth=depth[new_to_old],
        word=word[new_to_old],
        words=words,
        owner=old_to_new[owner],
        role=role,
    )


def _with_one_root(words: Words) -> Tensor:
    """Returns the heads, with each further root of a sentence hung from the one before it."""
    roots = where(words.head < 0)
    previous = roots.roll(1)
    is_further = (words.sentence[previous] == words.sentence[roots]) & (previous < roots)
    return words.head.index_copy(0, roots, torch.where(is_further, previous, -1))


def _roles(words: Words, head: Tensor, is_content: Tensor) -> Tensor:
    """A later word of a fixed expression, as in "because of", has the role of the first."""
    strings = words.strings
    is_negation = strings.among(strings.map(str.lower, words.form), concepts.NEGATIONS)
    role = strings.map(concepts.role_of, words.label, words.morphology, is_negation)
    role = role.masked_fill(is_content, EMPTY)
    is_fixed = (words.label == strings["fixed"]) & ~is_content
    return role[last_in_chain(torch.where(is_fixed, head, positions(head)))]


def _features(words: Words, word: Tensor, parent: Tensor, folded: Ragged, role: Tensor) -> Tensor:
    strings = words.strings
    label = words.label[word]
    has_subject = marked(parent[strings.holds(str.__contains__, label, "subj")], len(word))
    has_passive_child = marked(parent[strings.holds(str.endswith, label, ":pass")], len(word))
    shown = words.tag[word], words.morphology[word], has_subject, has_passive_child
    own = strings.map(concepts.own_features, *shown)

    folded = folded.keep(role[folded.values] != strings[MARKER])
    other = folded.values
    form = strings.map(str.lower, words.form[other])
    is_helper = role[other] == strings[HELPER]
    lemma = strings.map(str.lower, words.lemma[other])
    described = form, lemma, words.label[other], words.morphology[other]
    of_helper = strings.map(concepts.helper_features, *(c * is_helper for c in described))
    follows_its_node = other > word[folded.value_to_row]
    ends_sentence = other + 1 == words.offsets[words.sentence[other] + 1]
    of_sign = strings.map(
        concepts.sign_features, form * ~is_helper, follows_its_node, ends_sentence
    )
    added = folded.with_values(torch.where(is_helper, of_helper, of_sign))
    return strings.map(concepts.node_features, own, strings.joined(added, "|"))


def _relations(
    words: Words, word: Tensor, parent: Tensor, folded: Ragged, role: Tensor, features: Tensor
) -> Tensor:
    strings = words.strings
    label = words.label[word]
    markers = folded.keep(role[folded.values] == strings[MARKER])
    markers = markers.with_values(strings.map(str.lower, words.form[markers.values]))

    # On a name, the case ending may stand on the last word.
    own_case = strings.map(concepts.case_of, words.morphology[word])
    name_parts = where((label == strings["flat"]) & (parent >= 0)).flip(0)
    cases = grouped(own_case[name_parts], parent[name_parts], len(word))
    case = first_where(cases, cases.values != EMPTY)
    case = torch.where(case >= 0, case, own_case)

    relation = strings.map(concepts.relation_of, label, strings.joined(markers, "_"), case)
    is_agent = strings.among(relation, [f"Obl:{marker}" for marker in concepts.AGENT_MARKERS])
    is_agent = is_agent & strings.holds(str.__contains__, features, PASSIVE)[parent]
    relation = relation.masked_fill(is_agent & (parent >= 0), strings[SUBJECT])
    return torch.where(parent < 0, strings.map(as_root, relation), relation)


def _preorder(
    strings: Strings, sentences: Ragged, parent: Tensor, keys: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Returns each node's rank in preorder, and its depth.

    Children go by the strings in `keys`, so that nothing of the word order is left.
    """
    order = positions(parent).flip(0)
    for key in (*map(strings.ranks, reversed(keys)), sentences.value_to_row):
        order = order[key[order].argsort(stable=True)]
    rank = order.argsort()
    start = sentences.offsets[sentences.value_to_row]
    heads = torch.where(parent >= 0, rank[parent] - start, -1)[order]
    _, preorder, _, depth, _ = call(tree_shapes, heads.cpu(), sentences.offsets.cpu(), len(heads))
    return preorder.to(rank.device)[rank], depth.to(rank.device)[rank]
