"""XML as a tree, within the limits, for XLIFF and DOCX."""

import re

from lxml import etree

from torchsmt.documents.contract import MAX_DEPTH, Source

Element = etree._Element

XML_SPACE = "{http://www.w3.org/XML/1998/namespace}space"
_FORBIDDEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def parse_xml(content: bytes, source: Source, encoding: str | None = None) -> Element:
    """Returns the root. No entity is expanded, and no other file is read."""
    source.require_few(content.count(b"<") - content.count(b"</"), "tags")
    parser = etree.XMLParser(
        encoding=encoding, resolve_entities=False, no_network=True, strip_cdata=False
    )
    try:
        root = etree.fromstring(content, parser)
    except etree.XMLSyntaxError as error:
        if "depth" in error.msg:
            raise source.too_deep(error.lineno or 1) from None
        cause = re.sub(r", line \d+, column \d+$", "", error.msg).strip().rstrip(".")
        raise source.error(error.lineno or 1, f"this is not well-formed XML ({cause}).") from None
    declared = root.getroottree().docinfo.internalDTD
    if declared is not None and declared.entities():
        raise source.error(1, "it declares entities of its own, which are not expanded here.")
    depth = 0
    for event, element in etree.iterwalk(root, events=("start", "end")):
        depth += 1 if event == "start" else -1
        if depth > MAX_DEPTH:
            raise source.too_deep(line_of(element))
    return root


def serialized(root: Element) -> bytes:
    tree = root.getroottree()
    standalone = tree.docinfo.standalone or None
    return etree.tostring(tree, encoding="UTF-8", xml_declaration=True, standalone=standalone)


def line_of(element: Element) -> int:
    return element.sourceline or 1


def local_name(element: Element) -> str:
    """Empty for a comment or the like."""
    return element.tag.rpartition("}")[2] if isinstance(element.tag, str) else ""


def named_like(element: Element, name: str) -> str:
    """The name, in the element's namespace."""
    return str(element.tag).removesuffix(local_name(element)) + name


def allowed(text: str) -> str:
    """Without the characters that XML cannot hold."""
    return _FORBIDDEN.sub("", text)
