"""A model-written file of each format, in the toy language, and ways to translate one."""

import io
import re

import docx
from docx.oxml import parse_xml

from torchsmt.documents.contract import Source
from torchsmt.documents.formats import format_of, parse_document
from torchsmt.documents.translation import translate_segments
from torchsmt.text.reading import HeldFile

PO = r"""# A catalogue.
msgid ""
msgstr ""
"Project-Id-Version: farm 1\n"
"PO-Revision-Date: 2026-01-01 00:00+0000\n"
"Last-Translator: none\n"
"Language-Team: none\n"
"Language: \n"
"MIME-Version: 1.0\n"
"Content-Type: text/plain; charset=CHARSET\n"
"Content-Transfer-Encoding: 8bit\n"
"Plural-Forms: nplurals=INTEGER; plural=EXPRESSION;\n"

#: farm.c:1
msgid "La kano na la mira vidu."
msgstr "Kept as it is."

#. A note.
#, c-format
#| msgid "la kano"
msgctxt "menu"
msgid ""
"\nLa %s na la \"tulo\" "
"sekvu.\n"
msgstr ""

msgid "La ñandú na la besta amu."
msgid_plural "La ñandú na %d besta amu."
msgstr[0] ""
msgstr[1] ""

#~ msgid "La besta"
#~ msgstr ""
"""

XLIFF_1 = """<?xml version='1.0' encoding='UTF-8'?>
<xliff xmlns="urn:oasis:names:tc:xliff:document:1.2" version="1.2">
  <file original="farm" source-language="eo" datatype="plaintext">
    <body>
      <!-- a comment -->
      <trans-unit id="1">
        <source>La kano na la mira vidu.</source>
        <target state="final">Kept as it is.</target>
      </trans-unit>
      <trans-unit id="2">
        <source>La <g id="1">kano</g> na la <bpt id="2">&lt;b></bpt>mira<ept id="2">&lt;/b></ept> vidu.</source>
        <note>A note.</note>
      </trans-unit>
      <trans-unit id="3">
        <source>La tulo na <x id="1"/> amu.</source>
        <target state="new">La tulo na <x id="1"/> amu.</target>
      </trans-unit>
      <trans-unit id="4">
        <source>La tulo na la mira amu. La kano na la tulo amu.</source>
        <seg-source><mrk mtype="seg" mid="1">La tulo na la mira amu.</mrk> <mrk mtype="seg" mid="2">La kano na la tulo amu.</mrk></seg-source>
      </trans-unit>
      <group translate="no"><trans-unit id="5"><source>La besta</source></trans-unit></group>
    </body>
  </file>
</xliff>
"""

XLIFF_2 = """<?xml version='1.0' encoding='UTF-8'?>
<xliff xmlns="urn:oasis:names:tc:xliff:document:2.0" version="2.0" srcLang="eo">
  <file id="f">
    <unit id="1">
      <segment state="final"><source>La kano na la mira vidu.</source><target>Kept as it is.</target></segment>
      <ignorable><source> </source></ignorable>
      <segment><source>La <pc id="1">kano</pc> na la <sc id="2"/>mira<ec startRef="2"/> vidu.</source></segment>
    </unit>
    <unit id="2"><segment><source>La tulo na <ph id="1"/> amu &amp; sekvu.</source></segment></unit>
    <unit id="3" translate="no"><segment><source>La besta</source></segment></unit>
  </file>
</xliff>
"""

HTML = """<!DOCTYPE html>
<html><head><meta charset="utf-8"><title>La kano na la tulo vidu.</title>
<style>p > b { content: "la kano" }</style><script>if (a < b) say("<p>la kano")</script></head>
<BODY>
<!-- la kano -->
<p class=x>La <a href="kano.html?a=1&amp;b" title='La mira na la kano amu.'>kano</a> na
   la <B>mira</B> vidu.<br>La tulo na <code>la_kano()</code> amu &amp; sekvu.
<ul><li>La besta na la ñandú amu.<li translate="no">La besta<li><img src=kano.png alt="La kano na la mira amu."></ul>
<pre>la kano</pre><p>La <span translate="no">kano <span>rox</span></span> na &lt;g1&gt; vidu.</p>
</BODY></html>
"""

MARKDOWN = """---
title: la kano
---
# La kano na la tulo vidu. #

La **kano** na la [mira](mira.md "la mira")
vidu. La tulo na `la kano` amu.

> - La besta na la [ñandú][goat]
>   amu.
> - [x] La [goat] na la mira amu.[^1]

    la kano

```
la kano
```

| La kano na la mira amu. | 3 |
|---|--:|
| La tulo na la mira vidu. | La kano \\| mira |

<p align="center">La mira na la kano sekvu.</p>

[goat]: https://example.org/kano
"""

SRT = """1\r
00:00:01,000 --> 00:00:03,000\r
La kano rox na\r
la <i>mira</i> vidu.\r
\r
2\r
00:00:04,000 --> 00:00:06,000 X1:10\r
{\\an8}- La tulo na la mira amu.\r
- La besta na la kano amu.\r
\r
3\r
00:00:07,000 --> 00:00:08,000\r
12\r
"""

TEXT = "\ufeff  La kano na la mira vidu.\r\n\r\n• La tulo na la mira amu.\tLa besta na la kano amu.\n12"

WORD = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'


def word_document():
    document = docx.Document()
    document.add_heading("La kano na la tulo vidu.")
    paragraph = document.add_paragraph("La ka")
    paragraph._p.append(parse_xml(f'<w:bookmarkStart {WORD} w:id="1" w:name="here"/>'))
    paragraph._p.append(parse_xml(f'<w:proofErr {WORD} w:type="spellStart"/>'))
    paragraph.add_run("no na la ")
    paragraph.add_run("mira").bold = True
    paragraph.add_run(" vidu.\tLa tulo na la ")
    paragraph._p.append(parse_xml(f'<w:bookmarkEnd {WORD} w:id="1"/>'))
    link = f'<w:hyperlink {WORD} w:anchor="here"><w:r><w:t>besta</w:t></w:r></w:hyperlink>'
    paragraph._p.append(parse_xml(link))
    paragraph.add_run(" amu.")
    document.add_table(1, 1).cell(0, 0).text = "La besta na la ñandú amu."
    footer = document.sections[0].footer.paragraphs[0]
    footer.add_run("La kano na ")
    for inner in (
        '<w:fldChar w:fldCharType="begin"/>',
        "<w:instrText>PAGE</w:instrText>",
        '<w:fldChar w:fldCharType="separate"/>',
        "<w:t>mira</w:t>",
        '<w:fldChar w:fldCharType="end"/>',
    ):
        footer._p.append(parse_xml(f"<w:r {WORD}>{inner}</w:r>"))
    footer.add_run(" vidu.")
    document.save(content := io.BytesIO())
    return content.getvalue()


TEXTS = {
    "farm.po": PO,
    "one.xlf": XLIFF_1,
    "two.xliff": XLIFF_2,
    "farm.html": HTML,
    "farm.md": MARKDOWN,
    "farm.srt": SRT,
    "farm.txt": TEXT,
}


def sample(name):
    return word_document() if name == "farm.docx" else TEXTS[name].encode()


def translated(name, content, translate=list, languages=("", ""), encoding=None):
    """By default, with a translator that returns its input."""
    source = Source(HeldFile(name, content), encoding, languages)
    parsed = parse_document(source, format_of(source))
    translate_segments(parsed, source, translate)
    return parsed.write()


def with_dogs(lines):
    """A translator that changes one word, so that every segment which has it is written anew."""
    return [re.sub(r"\bkano\b", "dog", line) for line in lines]
