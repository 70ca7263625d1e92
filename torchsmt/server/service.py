"""What the routes do, once their parameters are read."""

import asyncio
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import PurePosixPath
from typing import Any

from torchsmt.documents.contract import Parsed, Source
from torchsmt.documents.formats import format_of, parse_document
from torchsmt.documents.markup import parse_html
from torchsmt.documents.translation import translate_segments
from torchsmt.engine.correcting import corrected_by, learn
from torchsmt.engine.preparation import TooLongError, checked_segments
from torchsmt.engine.request import Request
from torchsmt.errors import InputError
from torchsmt.report.explanation import choices, page_of
from torchsmt.server.batching import Batcher, Texts, turns
from torchsmt.server.directions import AUTO, Detected, Direction, Directions
from torchsmt.server.guards import MAX_ALTERNATIVES, Policy
from torchsmt.server.parameters import Parameters
from torchsmt.text.reading import HeldFile

_LINE_END = re.compile(r"(\r\n?|\n)")
_TAG = re.compile(r"<[^<>]*>")
_RUNNERS_UP = 5
_EXPLAINED_CHARACTERS = 2000


class Service:
    def __init__(self, directions: Directions, policy: Policy, batcher: Batcher) -> None:
        self.directions = directions
        self.policy = policy
        self.batcher = batcher

    async def translate(self, parameters: Parameters) -> dict[str, Any]:
        texts = self._texts(parameters)
        style = parameters.text("format", "text")
        if style not in ("text", "html"):
            raise InputError(f"{style[:20]} format is not supported")
        alternatives = parameters.count("alternatives", MAX_ALTERNATIVES)
        sample = " ".join(texts)
        direction, detected = self._direction(parameters, _TAG.sub(" ", sample))
        if direction is None:
            lists = [[text] for text in texts]
        elif style == "html":
            request = self._request(parameters, direction)
            lists = await asyncio.to_thread(self._translate_html, texts, direction, request)
        else:
            request = self._request(parameters, direction, 1 + alternatives)
            lists = await self._translate_texts(texts, direction, request)

        answers: dict[str, list[Any]] = {"translatedText": [best for best, *_ in lists]}
        if detected:
            answers["detectedLanguage"] = [asdict(detected)] * len(texts)
        if alternatives:
            answers["alternatives"] = [others for _, *others in lists]
        is_list = isinstance(parameters.values["q"], list)
        return {key: values if is_list else values[0] for key, values in answers.items()}

    async def detect(self, parameters: Parameters) -> list[dict[str, Any]]:
        best, *others = self.directions.detect(" ".join(self._texts(parameters)))
        return [asdict(each) for each in (best, *others) if each is best or each.confidence]

    async def suggest(self, parameters: Parameters) -> dict[str, Any]:
        """A text of several lines is learned line by line."""
        texts = parameters.text("q"), parameters.text("s")
        self.policy.require_short(texts)
        engine = self._named_direction(parameters, texts[0]).engine
        sources, targets = ([s for s in _LINE_END.split(text) if s.strip()] for text in texts)
        if not sources:
            raise InputError("Invalid request: q has no text")

        def work() -> None:
            learn(engine, sources, targets)
            corrected_by(engine)

        await asyncio.wrap_future(self.batcher.call(work))
        return {"success": True}

    async def explain(self, parameters: Parameters) -> dict[str, Any]:
        text = parameters.text("q")
        if len(text) > _EXPLAINED_CHARACTERS:
            raise InputError(f"One page explains {_EXPLAINED_CHARACTERS:,} characters at most.")
        direction = self._named_direction(parameters, text)
        request = self._request(parameters, direction)
        lines = [line for line in _LINE_END.split(text) if line.strip()]
        wanted = Request(None, _RUNNERS_UP, direction.glossary)

        def work() -> str:
            return page_of(choices(direction.engine, lines, request.system, wanted, 1)).html

        return {"html": await asyncio.wrap_future(self.batcher.call(work))}

    async def translate_file(self, parameters: Parameters) -> tuple[str, bytes]:
        """Returns a name for the translation, and its content."""
        if "file" not in parameters.files:
            raise InputError("Invalid request: missing file parameter")
        given, content = parameters.files["file"]
        name = PurePosixPath(given.replace("\\", "/")).name
        file = HeldFile(name, content)
        style = format_of(Source(file))
        sample = ""
        if parameters.text("source") == AUTO:
            parsed = await asyncio.to_thread(parse_document, Source(file), style)
            sample = " ".join(_TAG.sub(" ", segment.text) for segment in parsed.segments[:100])
        direction = self._named_direction(parameters, sample)
        request = self._request(parameters, direction)
        source = Source(file, None, direction.engine.settings.languages)

        def work() -> bytes:
            parsed = parse_document(source, style)
            self._fill(parsed, source, direction, request)
            return parsed.write()

        path = PurePosixPath(re.sub(r"(?i)\.(gz|bz2|xz)$", "", name))
        return f"{path.stem}_{direction.codes[1]}{path.suffix}", await asyncio.to_thread(work)

    def _texts(self, parameters: Parameters) -> list[str]:
        texts = parameters.texts("q")
        self.policy.require_short(texts)
        checked_segments(texts)
        return texts

    def _direction(
        self, parameters: Parameters, text: str
    ) -> tuple[Direction | None, Detected | None]:
        """No direction, if the text is in the target language."""
        asked = parameters.text("source")
        target = self.directions.code_of(parameters.text("target"))
        detected = self.directions.source_of(text, target) if asked == AUTO else None
        source = detected.language if detected else self.directions.code_of(asked)
        has_model = any(direction.codes == (source, target) for direction in self.directions.all)
        is_translated = source == target and not has_model
        return None if is_translated else self.directions.between(source, target), detected

    def _named_direction(self, parameters: Parameters, text: str) -> Direction:
        direction, _ = self._direction(parameters, text)
        if direction is None:
            raise InputError("Invalid request: the text is in the target language")
        return direction

    def _request(self, parameters: Parameters, direction: Direction, n: int = 1) -> Request:
        engine = direction.engine
        system = parameters.text("system", engine.default_system)
        if system not in engine.systems:
            raise InputError(f"Invalid request: system must be one of {', '.join(engine.systems)}")
        return Request(system, n, direction.glossary, explains=False)

    async def _translate_texts(
        self, texts: Sequence[str], direction: Direction, request: Request
    ) -> Texts:
        """Each line is translated as `translate` does it, and the line ends stay."""
        split = [_LINE_END.split(text) for text in texts]
        lines = list(dict.fromkeys(line for parts in split for line in parts[::2]))
        lists: Texts = []
        for turn in turns(lines):
            job = self.batcher.translate(direction.engine, request, turn)
            found = await asyncio.wrap_future(job)
            lists += found
        by_line = dict(zip(lines, lists, strict=True))
        return [_joined([by_line.get(part, [part]) for part in parts]) for parts in split]

    def _translate_html(
        self, texts: Sequence[str], direction: Direction, request: Request
    ) -> Texts:
        source = Source("q", None, direction.engine.settings.languages)
        pages = [parse_html(text, source) for text in texts]
        together = Parsed([segment for page in pages for segment in page.segments], bytes)
        self._fill(together, source, direction, request)
        return [[page.write().decode()] for page in pages]

    def _fill(self, parsed: Parsed, source: Source, direction: Direction, request: Request) -> None:
        for segment in parsed.segments:
            if len(segment.text) > self.policy.max_characters:
                cause = f"a paragraph may have {self.policy.max_characters:,} characters here."
                raise source.error(segment.line, cause)

        def translate(lines: list[str]) -> list[str]:
            texts: list[str] = []
            for turn in turns(lines):
                try:
                    lists = self.batcher.translate(direction.engine, request, turn).result()
                except TooLongError as error:
                    raise TooLongError(len(texts) + error.place, error.tokens) from None
                texts += (best for best, *_ in lists)
            return texts

        translate_segments(parsed, source, translate, shows_progress=False)


def _joined(by_part: Texts) -> list[str]:
    """The k-th text takes each part's k-th alternative, or else its best."""
    ranks = range(max(map(len, by_part)))
    texts = ("".join(own[rank if rank < len(own) else 0] for own in by_part) for rank in ranks)
    return list(dict.fromkeys(texts))
