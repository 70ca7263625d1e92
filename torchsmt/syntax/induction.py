"""An unsupervised parser: the dependency model with valence (Klein and Manning 2004).

It is trained by EM, starts from a concave model (Gimpel and Smith 2012), and sees only word
classes. Punctuation is left out, and attached to the root afterwards.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchsmt.ops.ragged import Ragged, length_batches, positions
from torchsmt.progress import progress
from torchsmt.search import eisner
from torchsmt.storage.files import Bundle
from torchsmt.syntax.clusters import brown_classes
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.model import ROOT, Parser, by_sentence, join_parts, split_long
from torchsmt.text.scripts import untied
from torchsmt.text.vocabulary import Vocabulary

_TRAINING_LENGTH = 15
_TRAINING_WORDS = 60_000
_CONCAVE_STEPS = 10
_STEPS = 15
_SMOOTHING = 0.1
_BATCH_WORDS = 5000
_CLOSED = 0.25  # a class is closed if it has under this share of the corpus's rate of new words
_FREQUENT_WORDS = 60
_CLOSED_BROWN = 0.6  # a Brown class is closed if those words make over this share of its tokens
_LEAF_PRIOR = -5.0  # on each dependent of a closed class


def is_punctuation(token: str) -> bool:
    return all(unicodedata.category(character)[0] == "P" for character in token)


@dataclass(frozen=True)
class ValenceModel:
    """Log probabilities, or their expected counts."""

    root: Tensor  # [class]
    child: Tensor  # [head, side, dependent]; side 1 is the right
    valence: Tensor  # [head, side, has a dependent there, go on]

    def scores(self, classes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores that `eisner` takes, for [sentence, word] classes.

        The arcs are [sentence, head, dependent], with the score of being the root on the diagonal.
        The valence is [sentence, head, side, has a dependent there, go on].
        """
        position = positions(classes[0])
        side = (position[:, None] < position).long()  # [head, dependent]
        child_scores = self.child[classes[:, :, None], side, classes[:, None]]
        root_scores = self.root[classes][:, None]
        arcs = torch.where(position[:, None] == position, root_scores, child_scores)
        return arcs, self.valence[classes]

    def normalized(self, head_prior: Tensor) -> "ValenceModel":
        """Return the log probabilities of these counts, with a prior on each class's dependents."""
        return ValenceModel(
            root=_smoothed_log_probabilities(self.root),
            child=_smoothed_log_probabilities(self.child) + head_prior[:, None, None],
            valence=_smoothed_log_probabilities(self.valence),
        )


def _smoothed_log_probabilities(counts: Tensor) -> Tensor:
    return (counts + _SMOOTHING).log().log_softmax(-1)


def induce_grammar(text: Ragged, head_prior: Tensor) -> ValenceModel:
    """Return the grammar that EM learns from `text`, which holds classes."""
    classes = len(head_prior)
    batches = _training_batches(text)
    no_counts = ValenceModel(
        root=torch.zeros(classes),
        child=torch.zeros(classes, 2, classes),
        valence=torch.zeros(classes, 2, 2, 2),
    )
    grammar = no_counts.normalized(head_prior)
    for step in progress(range(_CONCAVE_STEPS + _STEPS), "inducing a grammar"):
        counts = _expected_counts(grammar, batches, concave=step < _CONCAVE_STEPS)
        grammar = counts.normalized(head_prior)
    return grammar


def _training_batches(text: Ragged) -> list[Ragged]:
    """Return an even sample of the short sentences, on which EM finds better optima."""
    if len(text.values) == 0:  # nothing but punctuation
        text = Ragged.from_lists([[0]])
    lengths = text.lengths
    max_length = max(_TRAINING_LENGTH, int(lengths.float().quantile(0.1)))
    usable = positions(lengths)[(lengths > 0) & (lengths <= max_length)]
    stride = int(lengths[usable].sum()) // _TRAINING_WORDS + 1
    sample = text.select(usable[::stride])
    batches = length_batches(sample.lengths.tolist(), _BATCH_WORDS)
    return [sample.select(torch.tensor(rows)) for rows in batches]


@torch.enable_grad()
def _expected_counts(grammar: ValenceModel, batches: list[Ragged], concave: bool) -> ValenceModel:
    """Return the expected counts, which are the gradient of the log likelihood.

    In the concave model each word picks any head, as in IBM Model 1.
    """
    tables = [grammar.root, grammar.child, grammar.valence]
    for table in tables:
        table.requires_grad_()
    for batch in batches:
        arcs, valence = grammar.scores(batch.padded(0))
        if concave:
            is_word = positions(arcs[0]) < batch.lengths[:, None]  # [sentence, word]
            arcs = arcs.masked_fill(~is_word[:, :, None], -torch.inf)
            log_likelihood = arcs.logsumexp(1)[is_word]
        else:
            log_likelihood = eisner.inside(arcs, batch.lengths, valence=valence)
        log_likelihood.sum().backward()
    counts = [torch.zeros_like(table) if table.grad is None else table.grad for table in tables]
    return ValenceModel(*counts)


def closed_class_prior(words: Tensor, classes: Tensor, size: int) -> Tensor:
    """Return the log prior on a dependent of each of `size` classes, from [token] columns.

    Function words are leaves, and a class that hardly ever shows a new word holds them.
    """
    is_new = (words.bincount()[words] == 1).double()  # [token]
    new_word_rate = _class_means(is_new, classes, size)
    return torch.where(new_word_rate < _CLOSED * is_new.mean(), _LEAF_PRIOR, 0.0)


def _frequent_class_prior(words: Tensor, classes: Tensor, size: int) -> Tensor:
    """Return what `closed_class_prior` does, for Brown classes.

    They have no words seen once, so there a closed class is one that a few words fill.
    """
    counts = words.bincount(minlength=1)
    least_frequent_count = counts.sort(descending=True).values[:_FREQUENT_WORDS][-1]
    is_frequent = (counts >= least_frequent_count)[words].double()  # [token]
    frequent_share = _class_means(is_frequent, classes, size)
    return torch.where(frequent_share > _CLOSED_BROWN, _LEAF_PRIOR, 0.0)


def _class_means(values: Tensor, token_to_class: Tensor, size: int) -> Tensor:
    """Return the mean of the tokens' values in each class, or 0 for a class without tokens."""
    sums = token_to_class.bincount(values, minlength=size)
    tokens = token_to_class.bincount(minlength=size)
    return sums / tokens.clamp(min=1)


class InducedParser(nn.Module):
    """Parses with an induced grammar over the tags of `tagger`, or else over Brown classes.

    Its only labels are root, dep and punct.
    """

    word_class: Tensor  # the class of each of `names`
    root: Tensor
    child: Tensor
    valence: Tensor

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.tagger = Parser.from_bundle(bundle.part("tagger")) if bundle["tagged"] else None
        self.names = Vocabulary.from_tensor(bundle["names"])  # tags, or words
        for name in ("word_class", "root", "child", "valence"):
            self.register_buffer(name, bundle[name])

    @staticmethod
    def learn(
        sentences: Sequence[Sequence[str]], tagger: Bundle | None, threads: int = 1
    ) -> Bundle:
        """Return the stored form of a parser induced from the sentences."""
        if tagger:  # a sample is enough, and tagging is the slow part
            stride = sum(map(len, sentences)) // (2 * _TRAINING_WORDS) + 1
            sentences = sentences[::stride]
        vocabulary = Vocabulary.of(sentences)
        text = vocabulary.encode(sentences)
        type_is_word = torch.tensor([not is_punctuation(word) for word in vocabulary.words])
        is_word = type_is_word[text.values]  # [token]
        words = text.values[is_word]
        if tagger:
            tags = [tree.tags for tree in Parser.from_bundle(tagger).parse(sentences, threads)]
            names = Vocabulary.of(tags)
            word_class = torch.arange(len(names))
            classes = names.encode(tags).keep(is_word)
            prior = closed_class_prior(words, classes.values, len(names))
        else:
            names = vocabulary
            word_class = brown_classes(text, len(vocabulary))
            classes = text.with_values(word_class[text.values]).keep(is_word)
            prior = _frequent_class_prior(words, classes.values, int(word_class.max()) + 1)
        grammar = induce_grammar(classes, prior)
        return Bundle.of(
            induced=True,
            word_class=word_class,
            tagged=bool(tagger),
            tagger=tagger or Bundle(),
            names=names.to_tensor(),
            root=grammar.root,
            child=grammar.child,
            valence=grammar.valence,
        )

    @torch.no_grad()
    def parse(self, sentences: Sequence[Sequence[str]], threads: int = 1) -> list[Tree]:
        """Return a tree for each sentence. A long one is parsed in parts, each with a root."""
        sentence_parts = [list(split_long(tokens)) for tokens in sentences]
        parts = [tuple(part) for sentence in sentence_parts for part in sentence]
        tagged = self.tagger.parse(parts, threads) if self.tagger else None
        names = [tree.tags for tree in tagged] if tagged else parts
        text = self.names.encode(names, self.root.device)
        classes = text.with_values(self.word_class[text.values]).tolist()  # [part][token]

        word_positions = [_word_positions(part) for part in parts]
        word_classes = [
            [classes[index][position] for position in word_positions[index]]
            for index in range(len(parts))
        ]
        word_heads = self._best_heads(word_classes)
        trees = []
        for index, forms in enumerate(parts):
            heads, labels = _attachments(len(forms), word_positions[index], word_heads[index])
            if tagged:
                trees.append(replace(tagged[index], heads=heads, labels=labels))
            else:
                tags = tuple(f"C{word_class}" for word_class in classes[index])
                no_features = ("_",) * len(forms)
                trees.append(Tree(forms, forms, tags, no_features, heads, labels))
        return [join_parts(part_trees) for part_trees in by_sentence(trees, sentence_parts)]

    def _best_heads(self, sentences: list[list[int]]) -> list[list[int]]:
        """Return the heads of the best tree over each sentence's classes."""
        grammar = ValenceModel(self.root, self.child, self.valence)
        lengths = [len(sentence) for sentence in sentences]
        heads: list[list[int]] = [[] for _ in sentences]
        for rows in length_batches(lengths, _BATCH_WORDS):
            batch = Ragged.from_lists((sentences[row] for row in rows), self.root.device)
            arcs, valence = grammar.scores(batch.padded(0))
            batch_heads = eisner.best_heads(arcs, batch.lengths, valence).tolist()
            for row, padded_heads in zip(rows, batch_heads, strict=True):
                heads[row] = padded_heads[: lengths[row]]
        return heads


def _word_positions(tokens: Sequence[str]) -> list[int]:
    """Return the positions of the tokens that are not punctuation, or else of the first token."""
    words = [position for position, token in enumerate(tokens) if not is_punctuation(token)]
    return words or [0]


def _attachments(
    tokens: int, word_positions: list[int], word_heads: list[int]
) -> tuple[tuple[int, ...], tuple[str, ...]]:
    """Return the heads and the labels of all tokens, given the heads among the words alone.

    "Well , go !" has its words at [0, 2]. Their heads [1, -1] become (2, 2, -1, 2).
    """
    root = word_positions[word_heads.index(-1)]
    heads = [root] * tokens
    labels = ["punct"] * tokens
    for position, head in zip(word_positions, word_heads, strict=True):
        heads[position] = word_positions[head]
        labels[position] = "dep"
    heads[root] = -1
    labels[root] = ROOT
    return tuple(heads), tuple(labels)


AnyParser = Parser | InducedParser


def parser_from_bundle(bundle: Bundle) -> AnyParser:
    if "induced" in bundle.values:
        return InducedParser(bundle)
    return Parser.from_bundle(bundle)


def parse_forms(
    parser: AnyParser, sentences: Sequence[Sequence[str]], threads: int = 1
) -> list[Tree]:
    """Parse tokens as systems know them. The parser sees signs without their ties."""
    trees = parser.parse([list(map(untied, forms)) for forms in sentences], threads)
    return [replace(tree, forms=tuple(forms)) for tree, forms in zip(trees, sentences, strict=True)]
