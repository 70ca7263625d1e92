"""The scores that are reported, BLEU and chrF from sacreBLEU, each with the signature that
reproduces it."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchsmt.errors import InputError
from torchsmt.metrics.chrf import Chrf
from torchsmt.metrics.contract import Metric
from torchsmt.metrics.nist import Nist
from torchsmt.text.reading import require_same_length
from torchsmt.text.scripts import is_unspaced


@dataclass(frozen=True)
class Score:
    value: float
    signature: str


def corpus_scores(
    hypotheses: Sequence[str],
    references: Sequence[Sequence[str]],
    tokenize: str | None = None,
    lowercase: bool = False,
) -> dict[str, Score]:
    """BLEU, chrF, chrF++ and NIST. `references[r][s]` is reference r for sentence s.

    By default BLEU is on 13a tokens, or on characters if the references are written without spaces.
    """
    from sacrebleu.metrics import BLEU, CHRF  # slow to import, and translating does not need it

    named = ((f"reference {r}", lines) for r, lines in enumerate(references, 1))
    require_same_length(("The translation", hypotheses), *named)
    if not hypotheses or not references:
        raise InputError("There is nothing to score: the translation or the reference is empty.")
    tokenize = tokenize or _default_tokenizer(references)
    metrics = {
        "BLEU": BLEU(tokenize=tokenize, lowercase=lowercase, force=True),
        "chrF": CHRF(lowercase=lowercase),
        "chrF++": CHRF(lowercase=lowercase, word_order=2),
    }
    scores = {
        name: Score(metric.corpus_score(hypotheses, references).score, str(metric.get_signature()))
        for name, metric in metrics.items()
    }
    nist = token_score(Nist, hypotheses, references, tokenize, lowercase)
    return scores | {"NIST": Score(nist.value, f"{nist.signature}|n:5")}


def token_score(
    metric_class: type[Metric],
    hypotheses: Sequence[str],
    references: Sequence[Sequence[str]],
    tokenize: str | None,
    lowercase: bool,
) -> Score:
    """Any metric, on the tokens that BLEU would count."""
    tokenize = tokenize or _default_tokenizer(references)
    output, *tokens = scoring_tokens([hypotheses, *references], references, tokenize, lowercase)
    metric = metric_class(tokens)
    signature = f"nrefs:{len(references)}|case:{'lc' if lowercase else 'mixed'}|tok:{tokenize}"
    return Score(float(metric.score(metric.of_tokens(output).sum(0))), signature)


def _default_tokenizer(references: Sequence[Sequence[str]]) -> str:
    sample = "".join("".join(references[0][:1000]).split())
    return "char" if 2 * sum(map(is_unspaced, sample)) > len(sample) else "13a"


def scoring_tokens(
    texts: Sequence[Sequence[str]],
    references: Sequence[Sequence[str]],
    tokenize: str | None,
    lowercase: bool,
    metric: type[Metric] = Nist,
) -> list[list[list[str]]]:
    """`texts` as the tokens that `corpus_scores` would count against these references."""
    from sacrebleu.metrics import BLEU

    if issubclass(metric, Chrf):
        return [
            [Chrf.tokens_of(line.lower() if lowercase else line) for line in text] for text in texts
        ]
    split = BLEU(tokenize=tokenize or _default_tokenizer(references)).tokenizer
    return [[split(line.lower() if lowercase else line).split() for line in text] for text in texts]
