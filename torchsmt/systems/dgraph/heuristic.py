"""The heuristic decoder of section 2.1."""

from collections.abc import Sequence

from torchsmt.syntax.graphs import Graph
from torchsmt.systems.transfer.options import Option


def choose_heuristically(graphs: Sequence[Graph], options: Sequence[Option]) -> list[Option]:
    """Greedily by size, then matched features, then frequency. The dictionary fills the gaps."""
    chosen: list[Option] = []
    covered: list[dict[int, str]] = [{} for _ in graphs]  # each source node's translation
    promised: list[dict[int, str]] = [{} for _ in graphs]  # what a context says that it will be
    ranked = sorted(
        options, key=lambda o: (o.frequency == 0, -o.values.size, -o.values.matched, -o.frequency)
    )
    for last_resort in (False, True):
        for option in ranked:
            done, owed = covered[option.sentence], promised[option.sentence]
            if any(member in done for member in option.members):
                continue
            lemmas = {
                m: option.pieces[option.attachment(m)].lemma if option.pieces else ""
                for m in option.members
            }
            parent = graphs[option.sentence].parents[option.members[0]]
            agrees = all(owed.get(member, lemma) == lemma for member, lemma in lemmas.items())
            if option.context:
                agrees = (
                    agrees and done.get(parent, owed.get(parent, option.context)) == option.context
                )
            if agrees or (last_resort and not option.context):
                chosen.append(option)
                done |= lemmas
                owed |= {parent: option.context} if option.context else {}
    return chosen
