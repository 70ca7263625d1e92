"""A model-written language pair: the source has verbs last and adjectives after their nouns."""

import random

NOUNS = {"kano": "dog", "mira": "cat", "tulo": "bird", "besta": "horse", "ñandú": "goat"}
ADJECTIVES = {"rox": "red", "gran": "big", "pik": "small", "vel": "old"}
VERBS = {"vidu": "sees", "sekvu": "follows", "amu": "likes"}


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


def write(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def lines_of(path):
    return path.read_text(encoding="utf-8").split("\n")[:-1]
