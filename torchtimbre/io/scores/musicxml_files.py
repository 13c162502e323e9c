"""Opening a MusicXML file, plain or zipped."""

import re
import zipfile
import zlib
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from torchtimbre.io.delimited import read_text
from torchtimbre.limits import MAX_SCORE_BYTES

_CONTAINER = "META-INF/container.xml"


def _check_size(size: int) -> None:
    if size > MAX_SCORE_BYTES:
        raise ValueError(f"{size / 1e6:,.0f} MB of XML is past the limit of {MAX_SCORE_BYTES / 1e6:.0f} MB")


def _parsed(content: str) -> Element:
    if "<!ENTITY" in content:  # a few bytes could then unfold to gigabytes
        raise ValueError("it declares entities, which MusicXML has no use for")
    return ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", content))


def _unpacked(archive: zipfile.ZipFile, name: str) -> str:
    _check_size(archive.getinfo(name).file_size)
    with archive.open(name) as member:
        content = member.read(MAX_SCORE_BYTES)
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        return content.decode("utf-16", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _text_of_archive(path: Path) -> str:
    """The score is the container's first root file. Without a container it is the first XML file."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        roots = _parsed(_unpacked(archive, _CONTAINER)).iterfind(".//{*}rootfile") if _CONTAINER in names else ()
        listed = [root.get("full-path", "") for root in roots]
        others = [name for name in names if not name.startswith(("META-INF", "__MACOSX"))]
        scores = [name for name in (*listed, *others) if name in names and name.lower().endswith("xml")]
        if not scores:
            raise ValueError("the archive holds no MusicXML; export it as .musicxml or .mxl")
        return _unpacked(archive, scores[0])


def read_musicxml_tree(path: Path) -> Element:
    """The score's root element."""
    try:
        if zipfile.is_zipfile(path):
            root = _parsed(_text_of_archive(path))
        else:
            _check_size(path.stat().st_size)
            root = _parsed(read_text(path))
    except (ElementTree.ParseError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(str(error)) from None
    if root.tag not in ("score-partwise", "score-timewise"):
        raise ValueError(f"its root is <{root.tag}>")
    return root
