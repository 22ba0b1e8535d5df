"""The times in a KML file, as they are written. GDAL makes midnight of a bare date, and ignores a folder's stamp."""

from __future__ import annotations

from typing import Any
from xml.etree import ElementTree
from xml.parsers import expat

from hdsa_fe.applications.wildfire.inputs.timestamps import FOLDER_TIME
from hdsa_fe.errors import InputError

STAMPS = {"when": "timestamp", "begin": "begin", "end": "end"}


def _children(element: ElementTree.Element, *names: str) -> list[ElementTree.Element]:
    return [child for child in element if child.tag.rpartition(":")[2] in names]


def _parsed(content: bytes, source: str) -> ElementTree.Element:
    """Parse without namespaces, since GIS programs write prefixes that they never declare."""

    def refuse(*_: Any) -> None:
        raise InputError(f"{source} declares XML entities, which KML has no use for")

    parser, builder = expat.ParserCreate(), ElementTree.TreeBuilder()
    parser.StartElementHandler, parser.EndElementHandler = builder.start, builder.end
    parser.CharacterDataHandler, parser.EntityDeclHandler = builder.data, refuse
    try:
        parser.Parse(content.removeprefix(b"\xef\xbb\xbf").lstrip(), True)
    except (expat.ExpatError, LookupError) as error:
        raise InputError(f"{source} cannot be read, since it is not valid KML ({error})") from error
    return builder.close()


class Stamps:
    """Numbers the placemarks of a file, so that their times can be joined with what GDAL reads.

    Attributes
    ----------
    content
        The file, with each placemark's number before its name.
    """

    def __init__(self, content: bytes, source: str) -> None:
        root = _parsed(content, source)
        self._found: list[dict[str, str]] = []
        try:
            self._visit(root, {})
            self.content = ElementTree.tostring(root, "utf-8", xml_declaration=True)
        except RecursionError:
            raise InputError(f"{source} is nested too deeply to be KML") from None

    def _visit(self, element: ElementTree.Element, inherited: dict[str, str]) -> None:
        own = {
            STAMPS[part.tag.rpartition(":")[2]]: text
            for stamp in _children(element, "TimeStamp", "TimeSpan")
            for part in _children(stamp, *STAMPS)
            if (text := (part.text or "").strip())
        }
        first = next((own[key] for key in STAMPS.values() if key in own), None)
        for child in _children(element, "Document", "Folder", "Placemark"):
            self._visit(child, inherited if first is None else {FOLDER_TIME: first})
        prefix, colon, tag = element.tag.rpartition(":")
        if tag == "Placemark":
            (name, *_) = _children(element, "name") or [ElementTree.SubElement(element, f"{prefix}{colon}name")]
            name.text = f"{len(self._found)}|{name.text or ''}"
            for stamp in _children(element, "TimeStamp", "TimeSpan"):
                element.remove(stamp)
            self._found.append({"date": first} if first and "T" not in first and ":" not in first else own or inherited)

    def joined(self, properties: dict[str, Any]) -> dict[str, Any]:
        """Return a placemark's plain properties with its own name, and with its times."""
        number, bar, name = str(properties.get("name", "")).partition("|")
        if not (bar and number.isdigit()):
            return properties
        others = {key: value for key, value in properties.items() if key != "name"}
        return self._found[int(number)] | others | ({"name": name.strip()} if name.strip() else {})
