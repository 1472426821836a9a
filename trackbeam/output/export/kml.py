"""KML 2.2: a placemark for each segment."""

import html
import re
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import orjson

from trackbeam.output.export.segments import Segment, iso_times

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_COLOURS = ("ff00d7ff", "ffffc832", "ff3c78ff", "ff78e664", "ffe678ff", "ffffffff")  # aabbggrr
_EXTREMES = ("min_height_m", "max_height_m", "min_vz_mps", "max_vz_mps")
_TYPES = {"estimates": "int", **dict.fromkeys(_EXTREMES, "double")}
_SHOWN_OTHERWISE = ("name", "start_time", "end_time")


def write(segments: Iterable[Segment], file: BinaryIO) -> int:
    """There is at least one segment."""
    count = 0
    for count, segment in enumerate(segments, 1):
        facts = segment.properties()
        fields = [name for name in facts if name not in _SHOWN_OTHERWISE]
        if count == 1:
            file.write(_opening([*fields, "times"]).encode())
        file.writelines(text.encode() for text in _placemark(segment, facts, fields))
    file.write(b"</Document></kml>\n")
    return count


def _opening(names: list[str]) -> str:
    # Viewers read a balloon as HTML, so it shows only the description, which is escaped for that.
    styles = "".join(
        f'<Style id="s{index}"><LineStyle><color>{colour}</color><width>2</width></LineStyle>'
        "<BalloonStyle><text>$[description]</text></BalloonStyle></Style>\n"
        for index, colour in enumerate(_COLOURS)
    )
    fields = "".join(
        f'<SimpleField name="{name}" type="{_TYPES.get(name, "string")}"/>' for name in names
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<kml xmlns="http://www.opengis.net/kml/2.2"><Document><name>Tracks</name>\n'
        f'{styles}<Schema name="segment" id="segment">{fields}</Schema>\n'
    )


def _placemark(segment: Segment, facts: dict[str, Any], fields: list[str]) -> Iterator[str]:
    style = zlib.crc32(facts["name"].encode()) % len(_COLOURS)
    yield (
        f"<Placemark><name>{_text(facts['name'])}</name>"
        f"<description>{_text(_description(facts))}</description>"
        f"<TimeSpan><begin>{facts['start_time']}</begin><end>{facts['end_time']}</end></TimeSpan>"
        f'<styleUrl>#s{style}</styleUrl><ExtendedData><SchemaData schemaUrl="#segment">'
    )
    for name in fields:
        if facts[name] is not None:
            value = ", ".join(facts[name]) if name == "sensors" else facts[name]
            yield f'<SimpleData name="{name}">{_text(value)}</SimpleData>'
    yield '<SimpleData name="times">'
    for index, (_, vertices) in enumerate(segment.chunks()):
        yield " " * bool(index) + " ".join(iso_times(vertices["time"]))
    yield "</SimpleData></SchemaData></ExtendedData>"
    yield from _geometry(segment)
    yield "</Placemark>\n"


def _geometry(segment: Segment) -> Iterator[str]:
    kind = "Point" if segment.estimates == 1 else "LineString"
    mode = "absolute" if segment.has_heights else "clampToGround"
    opening = f"<{kind}><altitudeMode>{mode}</altitudeMode><coordinates>"
    closing = f"</coordinates></{kind}>"
    yield "<MultiGeometry>" * segment.is_cut + opening
    for index, (is_new_line, vertices) in enumerate(segment.chunks()):
        yield closing + opening if is_new_line else " " * bool(index)
        positions = orjson.dumps(segment.coordinates(vertices), option=orjson.OPT_SERIALIZE_NUMPY)
        yield positions[2:-2].replace(b"],[", b" ").decode()
    yield closing + "</MultiGeometry>" * segment.is_cut


def _description(facts: dict[str, Any]) -> str:
    if "target_id" in facts:
        what = f"Target {facts['target_id']}, seen by {', '.join(facts['sensors'])}"
    elif "sensors" in facts:
        what = f"Track {facts['track_id']}, seen by {', '.join(facts['sensors'])}"
    else:
        what = f"Track {facts['track_id']}"
        what += f" of radar {facts['sensor_id']}" if facts["sensor_id"] else ""
    lines = [what, f"{facts['start_time']} to {facts['end_time']}"]
    if facts["callsign"]:
        lines.insert(0, facts["callsign"])
    if facts["min_height_m"] is not None:
        lines.append(f"Height {facts['min_height_m']:,.0f} to {facts['max_height_m']:,.0f} m")
    if facts["min_vz_mps"] is not None:
        lines.append(f"Rate of climb {facts['min_vz_mps']:.1f} to {facts['max_vz_mps']:.1f} m/s")
    return "<br>".join(map(html.escape, lines))


def _text(value: object) -> str:
    return html.escape(_NOT_XML.sub("\ufffd", str(value)), quote=False).replace("\r", "&#13;")
