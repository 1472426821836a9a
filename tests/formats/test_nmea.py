"""NMEA 0183: sentences, tag blocks, times and headings."""

import datetime as dt

import pytest

from tests.formats.asterix.samples import MIDNIGHT, frames, pcap, rejections, seconds
from tests.formats.recorded import read_files
from trackbeam.errors import TrackbeamError, Warned
from trackbeam.schema.detections import SHIP_POSITION, Mark
from trackbeam.tracking.received import RECEIVED

# Summed by another program, so that `line` below is not the only witness.
KNOWN = "$GPGGA,123519,4807.038,N,01131.000,E,1,08,0.9,545.4,M,46.9,M,,*47\n"


def summed(body):
    checksum = 0
    for byte in body.encode():
        checksum ^= byte
    return f"{body}*{checksum:02X}"


def line(body):
    return f"${summed(body)}\r\n"


def tag(body):
    return f"\\{summed(body)}\\"


def ttm(
    time="120000.50", bearing="36.8,T", unit="N", status="T", distance="1.5", name="", number="03"
):
    return line(
        f"RATTM,{number},{distance},{bearing},11.7,90.0,T,1.1,0.0,{unit},{name},{status},,{time},A"
    )


def rmc(time, date="280224", knots=0.1, status="A"):
    return line(f"GPRMC,{time},{status},5048.0,N,00106.0,W,{knots},90.0,{date},,")


def column(reading, name):
    return reading.detections[name].to_pylist()


def test_a_target():
    reading = read_files(KNOWN + ttm(name="A^2CB", status="Q"), keep=["target_status"])
    assert reading.detections.drop_columns(["source", RECEIVED]).to_pylist() == [
        {
            "track_id": "03",
            "time": dt.datetime(1970, 1, 1, 12, 0, 0, 500_000, dt.UTC),
            "range_m": 2778.0,
            "azimuth_deg": 36.8,
            "place": 2,
            "sensor_id": "RA",
            "sensor_x_m": 0.0,
            "sensor_y_m": 0.0,
            SHIP_POSITION[0]: pytest.approx(48.1173),
            SHIP_POSITION[1]: pytest.approx(11.516667),
            "callsign": "A,B",
            "marks": 0,
            "kept:target_status": "acquiring",
        }
    ]
    assert (rejections(reading), reading.passed_over) == ([], {"NMEA GGA sentences": 1})


@pytest.mark.parametrize("separator", [";", "\t", ", ", '","'])
def test_a_log_that_a_spreadsheet_saved(separator):
    log = ttm(name="A B") + ttm("120003")
    assert read_files(log.replace(",", separator)).detections == read_files(log).detections


def test_a_capture_of_sentences_is_named():
    reading = read_files(pcap(frames([ttm().encode(), b"something else"])))
    assert reading.passed_over == {
        "packets of NMEA 0183, which is read only from text files": 1,
        "packets of other traffic": 1,
    }


def test_units():
    reading = read_files("".join(ttm(unit=unit, distance="2") for unit in ("K", "N", "S", "")))
    assert column(reading, "range_m") == [2000, 3704, 2 * 5280 * 0.3048]
    assert "not K, N or S" in reading.rejected["message"][0].as_py()


@pytest.mark.parametrize(
    "heading",
    [
        "HEHDT,350.0,T",
        "HETHS,350.0,A",
        "RAOSD,350.0,A,10.0,P,0.0,P,,,N",
        "IIVHW,350.0,T,,M,0,N,0,K",
        "HCHDG,352.0,1.0,E,3.0,W",
    ],
)
def test_a_relative_bearing_takes_the_ships_heading_even_from_the_file_before(heading):
    first = ttm("120000") + line(heading)
    reading = read_files(first, ttm("120001", "20.0,R") + ttm("120002", "20.0,T"))
    assert column(reading, "azimuth_deg") == [36.8, 10.0, 20.0]


@pytest.mark.parametrize(
    "before",
    ["", line("HETHS,350.0,V"), line("HCHDG,352.0,,,,"), line("HEHDT,350.0,T") + ttm("115900")],
    ids=["none", "invalid", "magnetic", "stale"],
)
def test_a_relative_bearing_without_a_heading_is_rejected(before):
    (row,) = read_files(before + ttm(bearing="20.0,R")).rejected.to_pylist()
    assert (row["reason"], "true heading" in row["message"]) == ("invalid", True)


def test_a_loggers_wrong_clock_does_not_age_a_heading():
    lines = line("HEHDT,350.0,T"), rmc("120000"), ttm(bearing="20.0,R")
    log = "".join(f"2024-02-28 13:00:00 {each}" for each in lines)
    assert column(read_files(log), "azimuth_deg") == [10.0]


def test_a_lost_target_ends_its_track_and_is_no_measurement():
    reading = read_files(
        ttm() + ttm(status="L") + ttm(status="L", distance="", bearing=",", unit="")
    )
    assert column(reading, "marks") == [0, *[Mark.ENDS_TRACK | Mark.NO_DETECTION] * 2]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (ttm().replace("1.5", "7.5"), "damaged"),
        (ttm()[:40] + "\n", "damaged"),
        (ttm()[:40], "damaged"),
        (ttm()[:-3] + "\n", "damaged"),
        (ttm()[9:], "damaged"),
        (ttm(distance="-1"), "invalid"),
        (ttm(distance="1e3"), "invalid"),
        (ttm(bearing=",T"), "invalid"),
        (ttm(bearing="5,M"), "invalid"),
        (ttm(time="250000"), "invalid"),
        (ttm(number=""), "no_track_id"),
    ],
    ids=range(11),
)
def test_a_bad_sentence_is_one_rejected_row(bad, reason):
    reading = read_files(ttm() + bad + ttm())
    assert (len(reading.detections), rejections(reading)) == (2, [(reason, 2)])


def test_old_sentences_have_no_checksum_and_take_the_logs_time():
    old = "$RATTM,03,1.5,36.8,T,11.7,90.0,T,1.1,0.0,N,,T,\n"
    reading = read_files(old + rmc("120003") + old)
    assert (seconds(reading, MIDNIGHT), rejections(reading)) == ([43_203], [("invalid", 1)])


@pytest.mark.parametrize(
    ("stamp", "settings"),
    [
        ("2024-02-28T12:00:03Z ", {}),
        ("2024-02-28 13:00:03,", {"time_zone": "Europe/Madrid"}),
        (tag(f"s:r1,c:{MIDNIGHT + 43_203}"), {}),
        (tag(f"c:{MIDNIGHT + 43_203}000") + tag("s:r1"), {}),
    ],
)
def test_a_loggers_stamp_gives_the_date_and_a_missing_time(stamp, settings):
    reading = read_files(stamp + ttm("") + stamp + ttm("120001"), **settings)
    assert (seconds(reading, MIDNIGHT), rejections(reading)) == ([43_203, 43_201], [])
    assert column(reading, "sensor_id")[0] == ("r1" if "s:r1" in stamp else "RA")


def test_the_date_comes_from_the_flag_then_the_log_and_runs_over_midnight():
    start = rmc("000000", "060180", status="V") + ttm("235958")
    for dated in (rmc("235959"), line("GPZDA,235959.00,28,02,2024,00,00")):
        log = start + dated, ttm("000001")
        assert seconds(read_files(*log), MIDNIGHT) == [86_398, 86_401]
        assert seconds(read_files(*log, date="1970-01-02")) == [172_798, 172_801]


@pytest.mark.parametrize(
    "void",
    [
        "GPRMC,000012,V,5000.0,N,00100.0,W,0.0,0.0,060180,,,N",
        "GPRMC,000012,A,5000.0,N,00100.0,W,9.0,0.0,010120,,,S",
        "GPGGA,000012,,,,,0,00,,,M,,M,,",
        "GPGGA,000012,5000.0,N,00100.0,W,8,08,1.0,,M,,M,,",
        "IIGLL,5000.0,N,00100.0,W,113000,V,N",
        "GNGNS,000012,5000.0,N,00100.0,W,NN,00,,,,,",
    ],
)
def test_a_receiver_with_no_fix_tells_neither_time_nor_position(void):
    cold = line("GPZDA,000011,01,01,2000,,") * void.startswith("GP") + line(void) + ttm("")
    reading = read_files(cold + rmc("120003") + line(void) + ttm(""))
    assert (seconds(reading, MIDNIGHT), len(reading.rejected)) == ([43_203], 1)
    assert column(reading, SHIP_POSITION[0]) == [50.8]
    assert "without a fix or simulated" in reading.notices[0]


@pytest.mark.parametrize("readings", ["000012 000015 000018", "000012 000015 115957"])
def test_the_targets_of_a_cold_start_are_timed_back_from_the_first_fix(readings):
    log = "".join(rmc(each, "060180", status="V") + ttm("") for each in readings.split())
    reading = read_files(log + rmc("120000") + ttm(""))
    assert seconds(reading, MIDNIGHT) == [43_191, 43_194, 43_197, 43_200]
    assert "counted back" in reading.notices[-1]


def test_a_receivers_clock_runs_on_when_it_loses_its_fix():
    log = rmc("120000") + ttm("") + rmc("120003", status="V") + ttm("")
    assert seconds(read_files(log), MIDNIGHT) == [43_200, 43_203]


def zda(time):
    return line(f"GPZDA,{time},28,02,2024,,")


GYRO, RELATIVE = line("HEHDT,350.0,T"), "20.0,R"


@pytest.mark.parametrize(
    "before",
    [
        zda("110000") + GYRO + zda("120000"),
        zda("115930") + GYRO + zda("120000"),
        ttm("110000") + GYRO,
        line("HETHS,350.0,S"),
    ],
    ids=["an hour", "half a minute", "by the radar's clock", "simulated"],
)
def test_a_heading_that_may_be_old_is_not_used(before):
    (message,) = read_files(before + ttm("120000", RELATIVE)).rejected["message"].to_pylist()
    assert "true heading" in message


@pytest.mark.parametrize(
    "log",
    [
        "".join(GYRO + zda(time) + ttm(time, RELATIVE) for time in ("120000", "120030", "120100")),
        ttm("110000") + GYRO * 3600 + ttm("120000", RELATIVE),
        "".join(zda(f"12000{n}") + GYRO + ttm(f"14000{n}", RELATIVE) for n in range(5)),
        ttm("120000") + GYRO + ttm("115930") + ttm("120001", RELATIVE),
    ],
    ids=["a sparse log", "an hour without targets", "a radar on local time", "one old target"],
)
def test_a_heading_that_keeps_coming_is_used(log):
    reading = read_files(log)
    assert (rejections(reading), column(reading, "azimuth_deg")[-1]) == ([], 10.0)


@pytest.mark.parametrize("order", [1, -1])
def test_a_gyro_outranks_a_speed_log_and_their_disagreement_is_told(order):
    both = "".join([GYRO, line("IIVHW,090.0,T,,M,0.0,N,,K")][::order])
    reading = read_files(zda("120000") + both + ttm("120000", RELATIVE))
    assert column(reading, "azimuth_deg") == [10.0]
    (notice,) = reading.notices
    assert "HE HDT and II VHW disagree about the ship's heading, by 100°" in notice


@pytest.mark.parametrize("after", [f",{MIDNIGHT + 3}", '",COM3,2024-02-28T00:00:03Z'])
def test_a_stamp_may_follow_its_sentence(after):
    assert seconds(read_files(ttm("").strip() + after), MIDNIGHT) == [3]


@pytest.mark.parametrize(("first", "hour", "told"), [("110000", 12, False), ("120000", 14, True)])
def test_a_radar_whose_clock_is_not_the_receivers_is_told_of(first, hour, told):
    log = rmc(first) + "".join(ttm(f"{hour}000{n}") + rmc(f"12000{n}") for n in range(5))
    notice = "The times of RA targets are 7,200 s ahead of those of GP RMC."
    assert [each.startswith(notice) for each in read_files(log).notices] == [True] * told


def test_what_opencpn_writes():
    target = line("RATTM, 1,1.5,36.8,,9.72,90.0,T, , ,N,ARPA 1,T, ").strip()
    log = (
        "# timestamp_format: EPOCH_MILLIS\nreceived_at,protocol,msg_type,source,raw_data\n"
        f'{MIDNIGHT}500,NMEA0183,RATTM,UDP:10.1.10.12:10110,"{target}<0D><0A>"\n'
        f'{MIDNIGHT + 3}000,NMEA0183,COM3,RATTM,"{target}"\n'
    )
    reading = read_files(log)
    assert (seconds(reading, MIDNIGHT), rejections(reading)) == ([0.5, 3], [])
    assert (column(reading, "track_id"), column(reading, "azimuth_deg")) == (["1"] * 2, [36.8] * 2)


@pytest.mark.parametrize("first", ["g:1-2-{}", "1G2:{}"])
def test_a_grouped_line_takes_its_groups_source_and_time(first):
    second = first.replace("1", "2")
    opening = [tag(f"{first.format(n)},s:RA000{n},c:{MIDNIGHT + n}") + ttm("") for n in (3, 4, 5)]
    opening[2] = opening[2].replace("RA0005", "RA0006")
    closing = [tag(second.format(n)) + ttm("", number="9") for n in (3, 4, 5)]
    reading = read_files("".join(opening + closing))
    assert column(reading, "sensor_id") == ["RA0003", "RA0004"] * 2
    assert seconds(reading, MIDNIGHT) == [3, 4] * 2
    assert rejections(reading) == [("damaged", 3), ("damaged", 6)]


def test_a_tag_block_that_is_cut_gives_no_phantom_radar():
    whole = tag("s:RA0001") + ttm()
    reading = read_files(whole + whole[4:] + whole[:8] + ttm())
    assert column(reading, "sensor_id") == ["RA0001"]
    assert rejections(reading) == [("damaged", 2), ("damaged", 3)]


@pytest.mark.parametrize("end", ["\r\n", ""])
def test_a_dump_of_iec_61162_450(end):
    log = "".join(f"UdPbC\0{tag(f's:RA0001,n:{n}')}{ttm(f'12000{n}').strip()}{end}" for n in (1, 2))
    reading = read_files(log)
    assert (column(reading, "sensor_id"), rejections(reading)) == (["RA0001"] * 2, [])


def test_an_ambiguous_stamp_needs_a_flag_unless_the_log_settles_it():
    stamped = "02/03/2024,12:00:00.000," + ttm("")
    with pytest.raises(TrackbeamError, match=r"part0 has the time stamp '02/03/2024 .*date-order"):
        read_files(stamped)
    march = 3 * 86_400 + 43_200
    assert seconds(read_files(stamped, date_order="dmy"), MIDNIGHT) == [march]
    assert seconds(read_files(stamped + rmc("120000", "020324")), MIDNIGHT) == [march]
    assert seconds(read_files(stamped + "13/03/2024,12:00:00," + ttm("")), MIDNIGHT)[0] == march


def test_a_stamp_that_cannot_be_read_is_named_and_lends_its_line_no_other_time():
    reading = read_files(rmc("120000") + "2024-02-28 06:00:03 CST " + ttm(""))
    assert "'2024-02-28 06:00:03 CST'" in reading.rejected["message"][0].as_py()
    assert [type(notice) for notice in reading.notices] == [Warned]


def test_a_log_without_targets_says_what_it_holds():
    ais = line("AIVDM,1,1,,B,13u?etPv2;0n:dDPwUM1U1Cb069D,0").replace("$", "!")
    reading = read_files(KNOWN + ais, read="plots")
    assert reading.passed_over == {"NMEA GGA sentences": 1, "NMEA VDM sentences (AIS)": 1}
