"""A model-written language pair: the source has verbs last and adjectives after their nouns."""

import random
import re
from pathlib import Path

from torchsmt.engine.preparation import prepare
from torchsmt.syntax.conllu import Tree, format_conllu
from torchsmt.systems.registry import SYSTEMS

NOUNS = {"kano": "dog", "mira": "cat", "tulo": "bird", "besta": "horse", "ñandú": "goat"}
ADJECTIVES = {"rox": "red", "gran": "big", "pik": "small", "vel": "old"}
VERBS = {"vidu": "sees", "sekvu": "follows", "amu": "likes"}
SCORING_SYSTEMS = [name for name in SYSTEMS if name != "hybrid"]  # that have weights to tune
SHIPPED_SYSTEMS = [name for name in SCORING_SYSTEMS if name != "neural"]

# The examples of a system and a metric of the user's.
MANUALS_CODE = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[1] / "docs/systems.md").read_text(), re.S
)


def pair(rng):
    def noun_phrase():
        noun = rng.choice(list(NOUNS))
        if rng.random() < 0.5:
            return f"la {noun}", f"the {NOUNS[noun]}"
        adjective = rng.choice(list(ADJECTIVES))
        return f"la {noun} {adjective}", f"the {ADJECTIVES[adjective]} {NOUNS[noun]}"

    subject, thing, verb = noun_phrase(), noun_phrase(), rng.choice(list(VERBS))
    source = f"{subject[0]} na {thing[0]} {verb}."
    return source.capitalize(), f"{subject[1]} {VERBS[verb]} {thing[1]}.".capitalize()


def write_corpus(folder, split, size, seed):
    rng = random.Random(seed)
    pairs = [pair(rng) for _ in range(size)]
    if split == "train":  # some loose translations, so that there are choices to make
        pairs[9::10] = [(s, t.replace(" the ", " one of the ")) for s, t in pairs[9::10]]
    for side, suffix in enumerate(("src", "tgt")):
        write(folder / f"{split}.{suffix}", [p[side] for p in pairs])
    write_trees(folder / f"{split}.tgt.conllu", [target_tree(target) for _, target in pairs])


def tree_of(text):
    """From "form/TAG/head/label ...", with 1-based heads. The lemma is the form in lower case."""
    forms, tags, heads, labels = zip(*(word.rsplit("/", 3) for word in text.split()), strict=True)
    return Tree(
        forms,
        tuple(map(str.lower, forms)),
        tags,
        ("_",) * len(forms),
        tuple(int(h) - 1 for h in heads),
        labels,
    )


def target_tree(line):
    """The tree of a target sentence, by rule."""
    words = line[:-1].split()
    verb = next(i for i, word in enumerate(words) if word in VERBS.values())
    parts = []
    for i, word in enumerate(words):
        noun = verb if i < verb else len(words)
        if i == verb:
            parts.append(f"{word}/VERB/0/root")
        elif i + 1 == noun:
            parts.append(f"{word}/NOUN/{verb + 1}/{'nsubj' if i < verb else 'obj'}")
        else:
            parts.append(
                f"{word}/ADJ/{noun}/amod"
                if word in ADJECTIVES.values()
                else f"{word}/DET/{noun}/det"
            )
    return tree_of(" ".join([*parts, f"./PUNCT/{verb + 1}/punct"]))


def sentences_of(lines, pipeline):
    return [s.sentence for line in prepare(lines, (pipeline, pipeline)) for s in line.sentences]


def write_trees(path, trees):
    path.write_text("".join(map(format_conllu, trees)), encoding="utf-8")
    return path


def write(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def lines_of(path):
    return path.read_text(encoding="utf-8").split("\n")[:-1]


def tight(lines):
    """Without the loose wording that a toy model has learned too."""
    return [line.replace(" one of the ", " the ") for line in lines]
