"""A Word paragraph as a segment, and back.

Word cuts text into *runs* wherever the format changes, and in many other places. Here the format
of most of the text goes unmarked, and each stretch in another format is a pair of codes.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from itertools import groupby

from lxml import etree

from torchsmt.documents.inline import Code, Inline, Role, Segment
from torchsmt.documents.xml import XML_SPACE, Element, allowed, local_name, named_like

_CONTAINERS = {
    *["hyperlink", "ins", "moveTo", "smartTag", "customXml", "sdt", "sdtContent", "bdo", "dir"]
}
_PROPERTIES = {"pPr", "sdtPr", "sdtEndPr", "smartTagPr", "customXmlPr"}  # which open a container
_CACHES = {"proofErr", "lastRenderedPageBreak", "softHyphen"}  # which hold for the old text only
_UNSEEN_FORMATS = {"lang", "noProof"}
_ROLES = {
    "br": Role.BREAK,
    **dict.fromkeys(("cr", "tab", "ptab"), Role.STOP),
    **dict.fromkeys(("fldSimple", "oMath", "sym", "object"), Role.WORD),
}
_FIELDS_OF_TEXT = "HYPERLINK", "TOC"


@dataclass(frozen=True)
class _Part:
    """A child of a run, or an element between runs."""

    element: Element
    run: Element | None = None

    @property
    def name(self) -> str:
        return local_name(self.element)

    @property
    def text(self) -> str:
        if self.run is not None and self.name == "noBreakHyphen":
            return "\u2011"
        return self.element.text or "" if self.run is not None and self.name == "t" else ""

    @property
    def format(self) -> tuple[object, ...]:
        """Equal for runs that look alike."""
        properties = _properties_of(self.run)
        seen = (
            (p for p in properties.iterdescendants() if local_name(p) not in _UNSEEN_FORMATS)
            if properties is not None
            else ()
        )
        return tuple((p.tag, tuple(sorted(p.attrib.items()))) for p in seen)


@dataclass(frozen=True)
class _Scope:
    """What a pair of codes stands for: text in the format of `run`, and maybe in a container."""

    run: Element | None
    container: Element | None = None


class Paragraph:
    def __init__(self, element: Element, number: int) -> None:
        self._scope, items = _read(element)
        self.segment = Segment(items, number)

    def rewrite(self) -> None:
        """Put the translation in the place of the runs. What is not text is moved, not copied, so
        the paragraphs of a text box can be rewritten before or after."""
        if not self.segment.is_changed:
            return
        scopes = [self._scope]
        parents = [_emptied(self._scope.container)]
        for item in self.segment.written():
            if isinstance(item, str):
                _add_text(parents[-1], scopes[-1].run, item)
            elif item.role is Role.OPEN:
                scopes.append(item.content)
                if item.content.container is not None:
                    parents[-1].append(item.content.container)
                    parents.append(_emptied(item.content.container))
            elif item.role is Role.CLOSE:
                if scopes.pop().container is not None:
                    parents.pop()
            else:
                for part in item.content:
                    holder = parents[-1] if part.run is None else _new_run(parents[-1], part.run)
                    holder.append(part.element)


def _read(container: Element) -> tuple[_Scope, list[Inline]]:
    groups = list(_with_fields_whole(list(_parts(container))))
    texts = [group[0] for group in groups if len(group) == 1 and group[0].text]
    letters = Counter[tuple[object, ...]]()
    for part in texts:
        letters[part.format] += len(part.text)
    usual = max(letters, key=letters.__getitem__, default=())
    items: list[Inline] = []

    def format_of(group: list[_Part]) -> object:
        return group[0].format if len(group) == 1 and group[0].text else usual

    for own_format, run_of_groups in groupby(groups, format_of):
        stretch = list(run_of_groups)
        inner = [item for group in stretch for item in _items(group)]
        items += inner if own_format == usual else _within(_Scope(stretch[0][0].run), inner)
    return _Scope(next((p.run for p in texts if p.format == usual), None), container), items


def _parts(container: Element) -> Iterator[_Part]:
    for child in container:
        if child.tag == named_like(container, "r"):
            parts = (_Part(inner, child) for inner in child)
            yield from (p for p in parts if p.text or p.name not in (*_CACHES, "rPr", "t"))
        elif local_name(child) not in _CACHES | _PROPERTIES:
            yield _Part(child)


def _with_fields_whole(parts: Sequence[_Part]) -> Iterator[list[_Part]]:
    """Each part alone, but a field such as a page number as one, since Word writes its text."""
    field: list[_Part] = []
    depth = 0
    for part in parts:
        kind = (
            part.element.get(named_like(part.element, "fldCharType"))
            if part.name == "fldChar"
            else None
        )
        depth += kind == "begin"
        if not depth:
            yield [part]
            continue
        field.append(part)
        depth -= kind == "end"
        if not depth:
            instruction = "".join(p.element.text or "" for p in field if p.name == "instrText")
            yield from ([part] for part in field) if _holds_text(instruction) else [field]
            field = []
    yield from ([part] for part in field)


def _holds_text(instruction: str) -> bool:
    return instruction.strip().upper().startswith(_FIELDS_OF_TEXT)


def _items(group: list[_Part]) -> list[Inline]:
    first = group[0]
    if len(group) > 1:
        return [Code(Role.WORD, group)]
    if first.text:
        return [first.text]
    instruction = (
        first.element.get(named_like(first.element, "instr")) if first.name == "fldSimple" else ""
    )
    if first.run is None and (first.name in _CONTAINERS or _holds_text(instruction or "")):
        return _within(*_read(first.element))
    return [Code(_ROLES.get(first.name, Role.POINT), group)]


def _within(scope: _Scope, items: list[Inline]) -> list[Inline]:
    properties = _properties_of(scope.run) if scope.container is None else None
    shift = properties.find("{*}vertAlign") if properties is not None else None
    is_script = shift is not None and "baseline" not in shift.attrib.values()
    return [Code(Role.OPEN, scope, is_script=is_script), *items, Code(Role.CLOSE, scope)]


def _emptied(container: Element | None) -> Element:
    assert container is not None
    for child in list(container):
        if local_name(child) not in _PROPERTIES:
            container.remove(child)
    return container


def _properties_of(run: Element | None) -> Element | None:
    return None if run is None else run.find(named_like(run, "rPr"))


def _new_run(parent: Element, model: Element | None) -> Element:
    """An empty one at the end of `parent`, in the format of `model`."""
    run = etree.SubElement(parent, named_like(parent, "r"))
    if (properties := _properties_of(model)) is not None:
        run.append(deepcopy(properties))
    return run


def _add_text(parent: Element, model: Element | None, text: str) -> None:
    if local_name(parent) == "sdt":  # which holds text only through its content
        parent = next(parent.iterancestors())
    element = etree.SubElement(_new_run(parent, model), named_like(parent, "t"))
    element.text = allowed(text)
    element.set(XML_SPACE, "preserve")
