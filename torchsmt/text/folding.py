"""The last step on the way in: gives each token the case and spelling that the model knows."""

from collections.abc import Sequence
from dataclasses import replace

from torchsmt.text.casing import words_after_signs
from torchsmt.text.passage import Passage
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.quotes import CLOSERS, DOUBLE, OPENERS, QUOTES
from torchsmt.text.recasing import Style
from torchsmt.text.scripts import is_word, untied


def fold(passage: Passage, pipeline: TextPipeline) -> None:
    """Give the forms the case and the spelling under which the model knows them."""
    typed_forms = passage.forms
    if pipeline.lowercase:
        forms = [form.lower() for form in typed_forms]
    else:
        forms = pipeline.truecaser.truecase(typed_forms)
    passage.forms = forms
    if pipeline.recaser:
        _recase(passage, typed_forms, forms, pipeline)
    if passage.quotations:
        _fold_quotation_marks(passage, forms, pipeline)
    if (known := pipeline.known) is not None:
        for place, form in enumerate(forms):
            if form not in known and form not in QUOTES:
                variants = untied(form), form.replace("'", "’")
                forms[place] = next((other for other in variants if other in known), form)
    if pipeline.contractions.splits:
        _split_contractions(passage, pipeline)


def _recase(
    passage: Passage, typed_forms: Sequence[str], forms: list[str], pipeline: TextPipeline
) -> None:
    recaser = pipeline.recaser
    known = pipeline.known
    assert recaser is not None and known is not None
    places = [
        place
        for place, form in enumerate(typed_forms)
        if (form[0].isalpha() or is_word(form)) and place not in passage.kinds
    ]
    if not places:
        return
    words = [typed_forms[place] for place in places]
    after_signs = {n for n, place in enumerate(places) if place and place - 1 != places[n - 1]}
    passage.style = recaser.style_of(words, after_signs)
    is_first = not any(map(is_word, typed_forms[: places[0]]))
    passage.starts_lower = is_first and words[0].islower() and pipeline.truecaser.capitalizes
    if passage.style is not Style.PLAIN:
        for place, word in zip(places, words, strict=True):
            forms[place] = recaser.usual(word)
        return
    for place in places:
        form = forms[place]
        if form not in known and (form.islower() or (form.isupper() and len(form) > 1)):
            forms[place] = recaser.usual(form)
            if form.isupper() and forms[place] != form:
                passage.stressed.add(place)
    _lower_quoted_starts(passage, forms, pipeline)


def _lower_quoted_starts(passage: Passage, forms: list[str], pipeline: TextPipeline) -> None:
    """Speech starts with a capital, also where the corpus has too little of it to say so."""
    truecaser = pipeline.truecaser
    for place, context in words_after_signs(forms) if not all(map(str.isalpha, forms[:-1])) else ():
        if context.endswith((":", "-", "–", "—", *OPENERS)) and _is_raised(
            forms[place], context, pipeline
        ):
            forms[place] = truecaser.case.decapitalize(forms[place])
    for quotation in passage.quotations:
        if quotation.opener is not None and (first := quotation.opener + 1) < len(forms):
            quotation.is_capitalized = passage.typed[first].istitle() and forms[first].islower()


def _is_raised(word: str, context: str, pipeline: TextPipeline) -> bool:
    """Whether a word after these signs has its capital only since it opens something."""
    is_after_dash = context[-1] in "-–—"
    return word in pipeline.truecaser.lowered and not (is_after_dash and pipeline.knows(word))


def _fold_quotation_marks(passage: Passage, forms: list[str], pipeline: TextPipeline) -> None:
    assert pipeline.tokenizer is not None
    for place, form in enumerate(forms):
        if form not in QUOTES:
            continue
        if not pipeline.tokenizer.is_learned:
            forms[place] = pipeline.quotes.double[form in CLOSERS]
        elif pipeline.quotes.single is None:
            forms[place] = DOUBLE[form in CLOSERS]


def _split_contractions(passage: Passage, pipeline: TextPipeline) -> None:
    """Make two words of "im" for a model that learned from trees, and move all positions along."""
    split = pipeline.contractions.split
    parts = [
        [form] if p in passage.kinds else split([form]) for p, form in enumerate(passage.forms)
    ]
    moved = [0]
    typed: list[str] = []
    gaps: list[str] = []
    for word, gap, forms in zip(passage.typed, passage.gaps, parts, strict=True):
        moved.append(moved[-1] + len(forms))
        as_typed = split([word]) if len(forms) > 1 else [word]
        typed += as_typed if len(as_typed) == len(forms) else forms
        gaps += [gap] + [" "] * (len(forms) - 1)
    passage.typed = typed
    passage.gaps = gaps
    passage.forms = [form for forms in parts for form in forms]
    passage.kinds = {moved[place]: kind for place, kind in passage.kinds.items()}
    passage.stressed = {moved[place] for place in passage.stressed}
    passage.markup = [replace(m, start=moved[m.start], end=moved[m.end]) for m in passage.markup]
    for quotation in passage.quotations:
        quotation.opener = None if quotation.opener is None else moved[quotation.opener]
        quotation.closer = None if quotation.closer is None else moved[quotation.closer]
