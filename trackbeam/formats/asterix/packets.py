"""Compiled walk through the packets of a capture, down to each one's payload.

For each packet it fills a row of integers, whose columns are named below. It steps over the link
layer, IP and UDP or TCP to find the payload. Ports and destination are hashed to a flow number,
under which the scanner learns each sender's framing.

A pcap file has no marker between packets, so one damaged length could lose the rest of the file.
Each header is therefore tested for plausibility. After a bad one, the walk searches byte by byte
for two good packets in a row, and reports the bytes before them as BROKEN.
"""

from trackbeam.arrays import Indices
from trackbeam.compiled import compiled
from trackbeam.formats.asterix.blocks import FLOWS
from trackbeam.formats.asterix.uaps import Bytes
from trackbeam.times.units import DAY_SECONDS

MAX_PACKET = 1 << 20  # The largest pcapng block that is believed.
_MAX_FRAME = 1 << 18  # libpcap's largest usual snapshot length.
# A jumbo Ethernet frame; and the size below which a cut packet is put down to a snapshot length.
_USUAL_FRAME, _SHORT_SNAP = 9216, 512
_LONGEST_PAUSE = DAY_SECONDS  # A packet confirms the last one's length only within this time.
PCAP_HEADER, _SMALLEST_PCAPNG_BLOCK = 16, 12
# pcapng's block types.
SECTION, INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
PCAP_MAGICS = (0xA1B2C3D4, 0xA1B23C4D, 0xA1B2CD34)  # Microseconds, nanoseconds, longer headers.

# The columns of a row of `packets`.
(
    CONTENT,
    PACKET_START,
    PAYLOAD,  # For a fragment, the start of its part of the datagram.
    PAYLOAD_END,
    SENT_END,  # Where the payload would end had it all been captured.
    FLOW,
    SOURCE,  # The capture's interface.
    TIME_HIGH,
    TIME_LOW,
    ADDRESSES,  # Where the source and destination IP addresses start.
    ADDRESSES_END,
    DATAGRAM_ID,
    FRAGMENT_OFFSET,
    MORE_FRAGMENTS,
    PACKET_COLUMNS,
) = range(15)
OTHER, DATAGRAM, FRAGMENT, BROKEN, UNKNOWN_LINK = range(5)  # A packet's content.

# Link types as pcap numbers them ("cooked" is Linux's), then EtherTypes and IP protocol numbers.
_ETHERNET, _COOKED, _COOKED_2 = 1, 113, 276
_LOOPBACK, _RAW_IP = (0, 108), (12, 14, 101, 228, 229)
_VLAN_TAGS = (0x8100, 0x88A8, 0x9100)
_IPV4, _IPV6, _MPLS, _LONGEST_802_3 = 0x0800, 0x86DD, 0x8847, 1500
_TCP, _UDP, _IPV6_FRAGMENT, _IPV6_OPTIONS = 6, 17, 44, (0, 43, 60)
UDP_HEADER = 8


@compiled
def walk_packets(
    data: Bytes, at: int, until: int, header: int, big: bool, links: Indices, packets: Indices
) -> tuple[int, int]:
    """Fill `packets`; give their count and where the walk stopped.

    `header` is the length of a pcap packet's header, or 0 for pcapng. The walk stops early at a
    description of a section or an interface, which the caller reads.
    """
    end, count = len(data), 0
    while at < until:
        if _is_description(data, at, header, big):
            break
        row = packets[count]
        after = _packet_end(data, at, header, big)
        whole = 0 < after <= end
        resumed = after if whole else _next_packet(data, at, header, big)
        if not whole and (after == 0 or resumed < end):  # Else the capture ends in this packet.
            row[CONTENT], row[PACKET_START], row[PAYLOAD_END] = BROKEN, at, resumed
            at, count = resumed, count + 1
            continue

        source, clock, frame, size = 0, at, at + header, after - at - header
        if not header:
            kind = _word(data, at, big)
            if kind in (_PACKET, _OLD_PACKET):
                source = _word(data, at + 8, big)
                if kind == _OLD_PACKET:
                    source = source >> 16 if big else source & 0xFFFF
                clock, frame, size = at + 12, at + 28, _word(data, at + 20, big)
            elif kind == _SIMPLE_PACKET:
                clock, frame, size = end, at + 12, _word(data, at + 8, big)
            else:
                at = min(after, end)
                continue
        row[CONTENT], row[PACKET_START], row[SOURCE] = BROKEN, at, 0
        row[TIME_HIGH], row[TIME_LOW] = _word(data, clock, big), _word(data, clock + 4, big)
        at = min(after, end)
        if 0 <= source < len(links):
            row[SOURCE] = source
            frame_end = min(frame + size, after - (0 if header else 4), end)
            row[CONTENT] = _find_payload(data, frame, frame_end, links[source], row)
        if not whole and not (row[CONTENT] == DATAGRAM and row[PAYLOAD] < row[PAYLOAD_END]):
            row[CONTENT] = BROKEN
        if row[CONTENT] == BROKEN:
            row[PAYLOAD_END] = at
        count += 1
    return count, at


@compiled
def _word(data: Bytes, at: int, big: bool) -> int:
    """Four bytes as a number; -1 past the end."""
    if at + 4 > len(data):
        return -1
    value = 0
    for byte in range(4):
        value = value * 256 + data[at + (byte if big else 3 - byte)]
    return value


@compiled
def _half(data: Bytes, at: int) -> int:
    return data[at] * 256 + data[at + 1]


@compiled
def _is_description(data: Bytes, at: int, header: int, big: bool) -> bool:
    kind = _word(data, at, big)
    if header:  # Captures that were joined end to end.
        return kind in PCAP_MAGICS and at + 24 <= len(data)
    if kind == SECTION:
        return at + 28 <= len(data)
    return kind == INTERFACE and at + 20 <= _packet_end(data, at, header, big) <= len(data)


@compiled
def _packet_end(data: Bytes, at: int, header: int, big: bool) -> int:
    """Where the packet ends, perhaps beyond the data; 0 if its header is not plausible."""
    if header:
        captured, sent = _word(data, at + 8, big), _word(data, at + 12, big)
        if not (0 < captured <= _MAX_FRAME and 0 <= sent <= _MAX_FRAME):
            return 0
        after = at + header + captured
        # An unusual length is believed only if a packet follows.
        followed = after + PCAP_HEADER > len(data) or (
            abs(_word(data, after, big) - _word(data, at, big)) <= _LONGEST_PAUSE
            and 0 < _word(data, after + 8, big) <= _MAX_FRAME
        )
        if not (followed or captured == sent <= _USUAL_FRAME):
            return 0
        return after
    length = _word(data, at + 4, big)
    if length % 4 or not _SMALLEST_PCAPNG_BLOCK <= length <= MAX_PACKET:
        return 0
    return at + length if _word(data, at + length - 4, big) in (length, -1) else 0


@compiled
def _next_packet(data: Bytes, at: int, header: int, big: bool) -> int:
    """Where two plausible packets in a row next start, or else where the search gave up."""
    limit = min(len(data), at + _MAX_FRAME)
    for start in range(at + 1, limit):
        after = _packet_end(data, start, header, big)
        if not 0 < after <= len(data):
            continue
        # Packets are so alike that a false header in one can lead to a false header in the next. So
        # the captured and sent lengths must also make sense together.
        captured, sent = _word(data, start + 8, big), _word(data, start + 12, big)
        if header and not (captured == sent or captured < min(sent, _SHORT_SNAP)):
            continue
        if after == len(data) or _packet_end(data, after, header, big):
            return start
    return limit


@compiled
def _find_payload(data: Bytes, at: int, end: int, link: int, row: Indices) -> int:
    """Note in `row` where the frame's payload is, and give the packet's content."""
    if link in (_ETHERNET, _COOKED, _COOKED_2):
        type_at = at + (12 if link == _ETHERNET else 14 if link == _COOKED else 0)
        at = at + 20 if link == _COOKED_2 else type_at + 2
        while at <= end and _half(data, type_at) in _VLAN_TAGS:
            type_at, at = at + 2, at + 4
        if at + 4 > end:
            return OTHER
        protocol = _half(data, type_at)
        if link == _ETHERNET and protocol <= _LONGEST_802_3:  # Blocks follow an LLC header.
            row[PAYLOAD], row[SENT_END] = at + 3, at + protocol
            row[PAYLOAD_END], row[FLOW] = min(at + protocol, end), 1 + data[at]
            return DATAGRAM if protocol > 3 else OTHER
        if protocol == _MPLS:
            at += 4
            while at < end and not data[at - 2] & 1:
                at += 4
        elif protocol not in (_IPV4, _IPV6):
            return OTHER
    elif link in _LOOPBACK:
        at += 4
    elif link not in _RAW_IP:
        return UNKNOWN_LINK
    return _find_in_ip(data, at, end, row)


@compiled
def _find_in_ip(data: Bytes, at: int, end: int, row: Indices) -> int:
    if at + 20 <= end and data[at] >> 4 == 4:
        length, flags = _half(data, at + 2), _half(data, at + 6)
        sent_end = at + length if length else end  # Segmentation offload can leave it zero.
        protocol, offset, more = data[at + 9], (flags & 0x1FFF) * 8, flags & 0x2000
        row[ADDRESSES], row[ADDRESSES_END], row[DATAGRAM_ID] = at + 12, at + 20, _half(data, at + 4)
        at += (data[at] & 15) * 4
    elif at + 40 <= end and data[at] >> 4 == 6:
        sent_end, protocol, offset, more = at + 40 + _half(data, at + 4), data[at + 6], 0, 0
        row[ADDRESSES], row[ADDRESSES_END] = at + 8, at + 40
        at += 40
        while protocol in _IPV6_OPTIONS and at + 8 <= end:
            protocol, at = data[at], at + 8 + 8 * data[at + 1]
        if protocol == _IPV6_FRAGMENT and at + 8 <= end:
            protocol, offset, more = data[at], _half(data, at + 2) & 0xFFF8, data[at + 3] & 1
            row[DATAGRAM_ID] = _half(data, at + 4) * 65536 + _half(data, at + 6)
            at += 8
    else:
        return OTHER

    end = min(end, sent_end)
    row[FRAGMENT_OFFSET], row[MORE_FRAGMENTS] = offset, more
    if protocol not in (_UDP, _TCP) or at + (1 if offset else UDP_HEADER) > end:
        return OTHER
    if not offset:
        ports = _half(data, at) * 31 + _half(data, at + 2)
        row[FLOW] = 1 + (ports * 257 + data[row[ADDRESSES_END] - 1]) % (FLOWS - 3)
    if protocol == _TCP:
        if offset or at + 20 > end:
            return OTHER
        at += (data[at + 12] >> 4) * 4
    elif not (offset or more):
        length = _half(data, at + 4)
        sent_end = min(sent_end, at + length) if length >= UDP_HEADER else sent_end
        at += UDP_HEADER
    row[PAYLOAD], row[PAYLOAD_END], row[SENT_END] = at, min(end, sent_end), sent_end
    if protocol == _UDP and (offset or more):
        return FRAGMENT
    return DATAGRAM if at <= end and at < sent_end else OTHER
