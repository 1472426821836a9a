"""Files that are recognised but not read: what each is, and what to do about it."""

import re

READABLE = "trackbeam reads Parquet, Arrow, CSV, JSON, ASTERIX and NMEA 0183"
_TO_PCAP = "save it as pcap or pcapng with Wireshark or editcap"
_NO_RADAR = "which has no radar plots"
_BY_START = {
    rb"\xd0\xcf\x11\xe0": "an Excel or other office document; save it as CSV",
    rb"(?s).{257}ustar[\x00 ]|7z\xbc\xaf|Rar!\x1a": "an archive of files; unpack it first",
    rb"\x1f\x9d[\x89-\x90]": "packed with Unix compress; unpack it first",
    rb"version https://git-lfs": "a Git LFS pointer, not the data; run git lfs pull",
    rb"FEA1": "Feather version 1; save it as version 2 or as Parquet",
    rb"(?s)PARE.{0,4}[\x00-\x08]": "encrypted Parquet; decrypt it first",
    rb"%PDF-": f"a PDF document; {READABLE}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*": f"a picture; {READABLE}",
    rb"SQLite format 3": f"an SQLite database; {READABLE}",
    rb"(?s).{8}DUCK[\x01-\xff]\x00\x00": "a DuckDB database; export its table as Parquet",
    rb"\x89HDF|MATLAB \d\.\d MAT": f"an HDF5 or MATLAB file; {READABLE}",
    rb"CDF[\x01\x02\x05]": f"a NetCDF file; {READABLE}",
    rb"Obj\x01": f"an Avro file; {READABLE}",
    rb"ORC[\x00-\x1f]": f"an ORC file; {READABLE}",
    rb"\x93NUMPY": "a NumPy array; save it as Parquet or CSV, with column names",
    rb"(?s)\x80[\x04\x05]\x95.{4}\x00{4}|\x80[\x02\x03]c(pandas|numpy)": (
        "a Python pickle; save its table as Parquet"
    ),
    rb"#ROSBAG V|\x89MCAP": "a ROS bag or MCAP log; export the radar's topic as CSV",
    rb"snoop\x00\x00\x00": f"a snoop capture; {_TO_PCAP}",
    rb"(GMBU|RTSS)[\x00-\x09]": f"a Network Monitor capture; {_TO_PCAP}",
    rb"AR2V\d{4}\.|ARCHIVE2\.": "weather radar data (NEXRAD), which has no tracked targets",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html)": f"XML or a web page; {READABLE}",
}
_HEX_DUMP = "a hex dump; give the file or capture itself, or turn it back with xxd -r or text2pcap"
# A text is of one of these kinds if most of its lines start with the pattern.
_BY_LINES = {
    r"(?i)(0x)?0[0-9a-f]{2,6}0:?\s+(([0-9a-f]{2}\s+){15}|([0-9a-f]{4} ){7})": _HEX_DUMP,
    r"(MSG,[1-8]|STA,|AIR,|ID,|SEL,|CLK,),\d*,\d*,[0-9A-Fa-f]{6},": (
        f"an ADS-B log (BaseStation), {_NO_RADAR}"
    ),
    r"[*@][0-9A-Fa-f]{14,40};": f"a log of raw Mode S or ADS-B messages, {_NO_RADAR}",
}
_SAMPLE_LINES = 50


def other_binary_format(head: bytes) -> str | None:
    """What a file is, by its first bytes."""
    return next((what for magic, what in _BY_START.items() if re.match(magic, head)), None)


def other_text_format(start: str) -> str | None:
    """What a text is, by its first lines."""
    lines = [line.strip() for line in start.splitlines()[:_SAMPLE_LINES] if line.strip()]
    for pattern, what in _BY_LINES.items():
        if 2 * sum(bool(re.match(pattern, line)) for line in lines) > len(lines):
            return what
    return None
