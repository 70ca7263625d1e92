"""An unsupervised parser: the dependency model with valence (Klein and Manning 2004), trained by
EM.

It starts from a concave model (Gimpel and Smith 2012) and sees only word classes. Punctuation is
left out, and attached to the root afterwards.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsmt.ops.ragged import Ragged, length_batches, positions
from torchsmt.progress import progress
from torchsmt.search import eisner
from torchsmt.storage.files import Bundle
from torchsmt.syntax.clusters import brown_classes
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.model import ROOT, Parser, join_parts, split_long
from torchsmt.text.vocabulary import Vocabulary

_TRAINING_LENGTH = 15
_TRAINING_WORDS = 60_000
_CONCAVE_STEPS = 10
_STEPS = 15
_SMOOTHING = 0.1
_BATCH_WORDS = 20_000
_CLOSED = 0.25  # a class is closed if it has under this share of the corpus's rate of new words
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
        """The arcs and the valence of [sentence, word] classes, for `eisner`."""
        place = positions(classes[0])
        arcs = self.child[classes[:, :, None], (place[:, None] < place).long(), classes[:, None]]
        return torch.where(
            place[:, None] == place, self.root[classes][:, None], arcs
        ), self.valence[classes]

    def normalized(self, head_prior: Tensor) -> "ValenceModel":
        root, child, valence = ((c + _SMOOTHING).log().log_softmax(-1) for c in vars(self).values())
        return ValenceModel(root, child + head_prior[:, None, None], valence)


def induce_grammar(text: Ragged, head_prior: Tensor) -> ValenceModel:
    """`text` holds classes. Training uses short sentences, where EM finds better optima."""
    lengths = text.lengths
    size = len(head_prior)
    if len(text.values) == 0:  # nothing but punctuation
        text = Ragged.from_lists([[0]])
        lengths = torch.ones(1, dtype=torch.int64)
    limit = max(_TRAINING_LENGTH, int(lengths.float().quantile(0.1)))
    usable = positions(lengths)[(lengths > 0) & (lengths <= limit)]
    text = text.select(usable[:: int(lengths[usable].sum()) // _TRAINING_WORDS + 1])
    batches = [
        text.select(torch.tensor(rows))
        for rows in length_batches(text.lengths.tolist(), _BATCH_WORDS // 4)
    ]
    grammar = ValenceModel(
        torch.zeros(size), torch.zeros(size, 2, size), torch.zeros(size, 2, 2, 2)
    ).normalized(head_prior)
    for step in progress(range(_CONCAVE_STEPS + _STEPS), "inducing a grammar"):
        with torch.enable_grad():
            tables = [table.requires_grad_() for table in vars(grammar).values()]
            for batch in batches:  # expected counts are the gradient of the log likelihood
                arcs, valence = grammar.scores(batch.padded(0))
                if step < _CONCAVE_STEPS:  # each word picks any head, as in IBM Model 1
                    real = positions(arcs[0]) < batch.lengths[:, None]
                    likelihood = arcs.masked_fill(~real[:, :, None], -torch.inf).logsumexp(1)[real]
                else:
                    likelihood = eisner.inside(arcs, batch.lengths, valence=valence)
                likelihood.sum().backward()
        counts = (torch.zeros_like(table) if table.grad is None else table.grad for table in tables)
        grammar = ValenceModel(*counts).normalized(head_prior)
    return grammar


def closed_class_prior(words: Tensor, classes: Tensor, size: int) -> Tensor:
    """[class]: function words are leaves, and a class that hardly ever shows a new word holds
    them."""
    is_new = (words.bincount()[words] == 1).double()
    rate = classes.bincount(is_new, minlength=size) / classes.bincount(minlength=size).clamp(min=1)
    return torch.where(rate < _CLOSED * is_new.mean(), _LEAF_PRIOR, 0.0)


class InducedParser(nn.Module):
    """Its classes are the tags of `tagger`, or else Brown classes. Labels are only root, dep and
    punct."""

    word_class: Tensor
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
        if tagger:  # a sample is enough, and tagging is the slow part
            sentences = sentences[:: sum(map(len, sentences)) // (2 * _TRAINING_WORDS) + 1]
        vocabulary = Vocabulary.of(sentences)
        words = vocabulary.encode(sentences)
        is_word = torch.tensor([not is_punctuation(word) for word in vocabulary.words])[
            words.values
        ]
        if tagger:
            tags = [tree.tags for tree in Parser.from_bundle(tagger).parse(sentences, threads)]
            names = Vocabulary.of(tags)
            word_class = torch.arange(len(names))
            classes = names.encode(tags).keep(is_word)
            prior = closed_class_prior(words.values[is_word], classes.values, len(names))
        else:
            names = vocabulary
            word_class = brown_classes(words, len(vocabulary))
            classes = words.with_values(word_class[words.values]).keep(is_word)
            prior = _frequent_class_prior(
                words.values[is_word], classes.values, int(word_class.max()) + 1
            )
        grammar = vars(induce_grammar(classes, prior))
        stored = {"tagged": bool(tagger), "tagger": tagger or Bundle(), "names": names.to_tensor()}
        return Bundle.of(induced=True, word_class=word_class, **stored, **grammar)

    @torch.no_grad()
    def parse(self, sentences: Sequence[Sequence[str]], threads: int = 1) -> list[Tree]:
        parts = [list(split_long(tokens)) for tokens in sentences]
        flat = [tuple(part) for own in parts for part in own]
        tagged = self.tagger.parse(flat, threads) if self.tagger else None
        names = [tree.tags for tree in tagged] if tagged else flat
        text = self.names.encode(names, self.root.device)
        classes = text.with_values(self.word_class[text.values]).tolist()
        kept = [
            [i for i, token in enumerate(part) if not is_punctuation(token)] or [0] for part in flat
        ]
        grammar = ValenceModel(self.root, self.child, self.valence)
        trees = {}
        for rows in length_batches(list(map(len, kept)), _BATCH_WORDS // 4):
            batch = Ragged.from_lists(
                ([classes[row][i] for i in kept[row]] for row in rows), self.root.device
            )
            arcs, valence = grammar.scores(batch.padded(0))
            for row, found in zip(
                rows, eisner.best_heads(arcs, batch.lengths, valence).tolist(), strict=True
            ):
                forms = flat[row]
                own = dict(zip(kept[row], found, strict=False))
                root = kept[row][found.index(-1)]
                heads = tuple(
                    -1 if i == root else kept[row][own[i]] if i in own else root
                    for i in range(len(forms))
                )
                labels = tuple(
                    ROOT if i == root else "dep" if i in own else "punct" for i in range(len(forms))
                )
                columns = forms, tuple(f"C{number}" for number in classes[row]), ("_",) * len(forms)
                if tagged:
                    columns = tagged[row].lemmas, tagged[row].tags, tagged[row].features
                trees[row] = Tree(forms, *columns, heads, labels)
        results = (trees[row] for row in range(len(flat)))
        return [join_parts([next(results) for _ in own]) for own in parts]


def _frequent_class_prior(words: Tensor, classes: Tensor, size: int) -> Tensor:
    """Brown classes have no words seen once, so there a closed class is one that a few words
    fill."""
    counts = words.bincount(minlength=1)
    frequent = (counts >= counts.sort(descending=True).values[:60][-1])[words].double()
    share = classes.bincount(frequent, minlength=size) / classes.bincount(minlength=size).clamp(
        min=1
    )
    return torch.where(share > 0.6, _LEAF_PRIOR, 0.0)


AnyParser = Parser | InducedParser


def parser_from_bundle(bundle: Bundle) -> AnyParser:
    return InducedParser(bundle) if "induced" in bundle.values else Parser.from_bundle(bundle)
