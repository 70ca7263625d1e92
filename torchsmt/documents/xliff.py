"""XLIFF 1.2 and 2.0. Missing targets are added and marked for review, and the others stay."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass

from lxml import etree

from torchsmt.documents.contract import Parsed, Source
from torchsmt.documents.inline import Code, Inline, Role, Segment, paired, with_line_breaks
from torchsmt.documents.xml import (
    XML_SPACE,
    Element,
    allowed,
    line_of,
    local_name,
    named_like,
    parse_xml,
    serialized,
)

_NOT_STARTED = {"new", "needs-translation", "initial"}  # tools may copy the source to such targets
_AROUND_TEXT = {"g", "pc", "mrk"}
_STARTS = {"bpt", "bx", "sc", "sm"}
_ENDS = {"ept", "ex", "ec", "em"}


@dataclass(frozen=True)
class _Unit:
    element: Element  # a <trans-unit> or a <segment>
    source: Element  # which the target follows
    segment: Segment


def parse(source: Source) -> Parsed:
    text = source.text()
    root = parse_xml(text.removeprefix("\ufeff").lstrip().encode(), source, "utf-8")
    if local_name(root) != "xliff":
        raise source.error(line_of(root), f"expected <xliff>, not <{local_name(root)}>.")
    units = []
    kept = 0
    for element in root.iter(named_like(root, "trans-unit"), named_like(root, "segment")):
        children = {local_name(child): child for child in element}
        if "source" not in children:
            raise source.error(line_of(element), f"this <{local_name(element)}> has no <source>.")
        original = children.get("seg-source", children["source"])
        if _is_translated(element, original, children.get("target")):
            kept += 1
        elif _is_translatable(element) and (len(original) or _text_of(original)):
            units.append(_Unit(element, original, _segment(original)))
    _name_languages(root, source, needs_target=bool(units))

    def write() -> bytes:
        for unit in units:
            _write_target(unit)
        return "\ufeff".encode() * text.startswith("\ufeff") + serialized(root) + b"\n"

    return Parsed([unit.segment for unit in units], write, kept)


def _text_of(element: Element) -> str:
    return str(element.xpath("string()")).strip()


def _is_translated(unit: Element, source: Element, target: Element | None) -> bool:
    if target is None:
        return False
    state = target.get("state") or unit.get("state")
    if unit.get("approved") == "yes" or state in ("final", "signed-off"):
        return True
    has_codes = any(local_name(child) not in ("", *_AROUND_TEXT) for child in target)
    is_copy = state in _NOT_STARTED and _text_of(target) == _text_of(source)
    return bool(_text_of(target) or (has_codes and state not in _NOT_STARTED)) and not is_copy


def _is_translatable(element: Element) -> bool:
    says = (each.get("translate") for each in (element, *element.iterancestors()))
    return next(filter(None, says), "yes") != "no"


def _name_languages(root: Element, source: Source, needs_target: bool) -> None:
    target = source.languages[1].replace("_", "-")
    if root.get("version", "").startswith("2"):
        source.check_languages(root.get("srcLang", ""), root.get("trgLang", ""))
        if needs_target and not root.get("trgLang"):
            root.set("trgLang", target or "und")
        return
    for file in root.iter(named_like(root, "file")):
        source.check_languages(file.get("source-language", ""), file.get("target-language", ""))
        if needs_target and target and not file.get("target-language"):
            file.set("target-language", target)


def _segment(source: Element) -> Segment:
    items = list(_items(source))
    keys = [_key(item.content) if isinstance(item, Code) else None for item in items]
    return Segment(_with_words(paired(items, keys)), line_of(source))


def _items(parent: Element) -> Iterator[Inline]:
    yield from filter(None, with_line_breaks(parent.text or ""))
    for child in parent:
        name = local_name(child)
        is_protected = child.get("mtype") == "protected" or child.get("translate") == "no"
        if name in _AROUND_TEXT and not is_protected:
            yield Code(Role.OPEN, child)
            yield from _items(child)
            yield Code(Role.CLOSE, child)
            if child.get("mtype") == "seg":
                yield Code(Role.STOP, "")
        elif name in _STARTS | _ENDS:
            yield Code(Role.OPEN if name in _STARTS else Role.CLOSE, child)
        elif child.get("ctype") == "lb" or child.get("subType") == "xlf:lb":
            yield Code(Role.BREAK, child)
        else:
            yield Code(Role.WORD if name and name != "it" else Role.POINT, child)
        yield from filter(None, with_line_breaks(child.tail or ""))


def _key(content: Element | str) -> object:
    """What the start of a pair has in common with its end."""
    if isinstance(content, str) or local_name(content) in _AROUND_TEXT:
        return content
    # One whose end is within another element stays two points, so that it crosses nothing.
    return content.getparent(), content.get("startRef") or content.get("rid") or content.get("id")


def _with_words(items: list[Inline]) -> list[Inline]:
    """A placeholder between two letters is no word. It may be a line break."""
    for place, item in enumerate(items[1:-1], 1):
        before, after = items[place - 1], items[place + 1]
        if isinstance(item, Code) and item.role is Role.WORD:
            if isinstance(before, str) and isinstance(after, str):
                if (
                    not before[-1].isspace()
                    and before[-1] not in "([\"'„“‘«"
                    and after[0].isalpha()
                ):
                    items[place] = Code(Role.BREAK, item.content)
    return items


def _write_target(unit: _Unit) -> None:
    target = _empty_target(unit)
    open_elements = [target]
    for item in unit.segment.written():
        parent = open_elements[-1]
        content = item if isinstance(item, str) else item.content
        if isinstance(content, str):
            if len(parent):
                parent[-1].tail = (parent[-1].tail or "") + allowed(content)
            else:
                parent.text = (parent.text or "") + allowed(content)
            continue
        assert isinstance(item, Code)
        holds_text = local_name(content) in _AROUND_TEXT and item.role in (Role.OPEN, Role.CLOSE)
        if holds_text and item.role is Role.CLOSE:
            open_elements.pop()
        elif holds_text:
            open_elements.append(etree.SubElement(parent, content.tag, content.attrib))
        else:
            parent.append(deepcopy(content))
            parent[-1].tail = None
    if local_name(unit.element) == "segment":
        unit.element.set("state", "initial")  # with a target, tools take it as a draft
        unit.element.set("subState", "torchsmt:needs-review")
    else:
        target.set("state", "needs-review-translation")
        target.set("state-qualifier", "mt-suggestion")


def _empty_target(unit: _Unit) -> Element:
    """The unit's own, or a new one that is indented as its source is."""
    source = unit.source
    target = unit.element.find(named_like(source, "target"))
    if target is not None:
        target.text = None
        del target[:]
        return target
    target = etree.SubElement(unit.element, named_like(source, "target"))
    if space := source.get(XML_SPACE):
        target.set(XML_SPACE, space)
    unit.element.insert(unit.element.index(source) + 1, target)
    target.tail = source.tail
    source.tail = unit.element.text
    return target
