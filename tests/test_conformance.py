"""The same feeds through a batch run, a stream, a Tracker and FilterTracks.

docs/live.md lists where they must differ. Everywhere else they must give the same bits.
"""

import dataclasses
from collections import Counter
from dataclasses import dataclass, field

import pytest
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.transforms.window import TimestampedValue

from tests.live import circling, learnt_live
from tests.plots import CONFIG, START, assert_same_estimates
from tests.runners.stream.simulated import Simulation, plot
from tests.transforms.test_filter_tracks import run
from trackbeam import Config, Radar, Tracker, filter_table
from trackbeam.schema.detections import join_rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Of the made-up plots' sigmas.
MAX_DELAY, GAP = 2, 20
SETTINGS = dataclasses.replace(CONFIG, max_gap=GAP)


@dataclass
class Feed:
    messages: list  # Each is the second at which it is sent, and its rows.
    config: Config = SETTINGS
    late: list = field(default_factory=list)  # The rows that only a batch run can use.
    # Beam's watermark is the user's. It follows the slowest clock, and stops where one steps back.
    slowest: float = 0
    stops_at: float = 1e9

    @property
    def rows(self):
        return [row for _, rows in self.messages for row in rows]


def scans(seconds, tracks="ab", error=0, swap=False, **more):
    """A scan at each of these seconds, by a clock with this error. Neighbours may be swapped."""
    return [
        (
            second,
            [
                plot(t, second ^ swap, **more) | {"time": START + (second ^ swap) + error}
                for t in tracks
            ],
        )
        for second in seconds
    ]


def together(*parts):
    return sorted((each for part in parts for each in part), key=lambda each: each[0])


def again(messages, at):
    return [(at, rows) for _, rows in messages]


def two_clocks(**settings):
    radars = (scans(range(24), error=-30 * n, swap=True, sensor_id=str(n)) for n in range(2))
    return Feed(together(*radars), dataclasses.replace(SETTINGS, **settings), slowest=-30)


def all_resent():
    first = together(scans(range(0, 60, 2), "a"), scans(range(0, 10, 2), ["ends"]))
    return Feed(first + again(first, 60) + scans(range(62, 70, 2), "a"))


def set_back(**settings):
    messages = scans(range(0, 20, 2), error=3600) + scans(range(20, 40, 2))
    return Feed(messages, dataclasses.replace(SETTINGS, **settings), slowest=3600, stops_at=18)


def resend_beside_a_slow_clock():
    own = scans(range(0, 40, 2), sensor_id="resends")
    slow = scans(range(0, 50, 2), error=-600, sensor_id="slow")
    return Feed(together(own, slow, again(own, 41)), slowest=-600)


def corrupt_sensor_id():
    corrupt = [(10.5, [plot("a", 9e5, sensor_id="corrupt")])]
    return Feed(together(scans(range(20), swap=True, sensor_id="good"), corrupt))


def straggler_of_an_ended_track():
    straggler = plot("ends", 3)
    messages = together(scans(range(0, 80, 2), "a"), scans(range(0, 8, 2), ["ends"]))
    return Feed(together(messages, [(60.5, [straggler])]), late=[straggler])


def straggler_of_a_running_track():
    straggler = plot("a", 7)
    return Feed(together(scans(range(0, 30, 2)), [(18.5, [straggler])]), late=[straggler])


def wild_times():
    ahead, behind = plot("a", 9e5), plot("b", -9e5)
    return Feed(together(scans(range(0, 40, 2)), [(9, [ahead]), (21, [behind])]), late=[behind])


def ends_of_tracks(**settings):
    ends = [(9, [{"track_id": "a", "time": START + 9, "end_of_track": True}])]
    ends.append((15, [plot("b", 15, end_of_track=True)]))
    return Feed(together(scans(range(0, 24, 2)), ends), dataclasses.replace(SETTINGS, **settings))


def fixes(seconds, tracks="ab", **more):
    """Ships that sail north over the date line's 10th parallel, each a second after the last."""
    return [
        (second + n, [{"track_id": t, "time": START + second + n, **more} | _place(second, n)])
        for second in seconds
        for n, t in enumerate(tracks)
    ]


def _place(second, ship):
    return {"lat": 10 + 5e-5 * second + second * 7919 % 31 * 1e-6, "lon": 179.999 + ship * 1e-4}


FIXES = Config(max_gap=GAP, max_fix_gap=5 * GAP, radars={"ais": Radar(position_sigma=3)})


def slow_fixes(**settings):
    """They are further apart than a radar's plots may be, and at last further than fixes may."""
    messages = fixes([*range(0, 200, 30), *range(310, 400, 30)], "a", sensor_id="ais")
    return Feed(messages, dataclasses.replace(FIXES, **settings))


def slow_fixes_beside_a_radar():
    config = dataclasses.replace(
        FIXES,
        range_sigma=20,
        azimuth_sigma=0.05,
        radars={**FIXES.radars, "radar": Radar(site=(10, 179, 0))},
    )
    radar = scans(range(0, 200, 4), "a", sensor_id="radar")
    return Feed(together(fixes(range(0, 200, 90), sensor_id="ais"), radar), config)


def shared_ids(**settings):
    """A radar and a camera in its place, whose messages come a second late."""
    radar = scans(range(0, 40, 2), sensor_id="radar")
    camera = [
        (second + 1, [row | {"range_m": None} for row in rows])
        for second, rows in scans(range(40), sensor_id="camera")
    ]
    twin = scans(range(0, 40, 4), sensor_id="twin")  # The radar's very values, and no repeats.
    config = dataclasses.replace(SETTINGS, shared_ids=True, bearings=True, **settings)
    return Feed(together(radar, camera, twin, again(twin[:2], 30)), config, slowest=-1)


FEEDS = {
    "slow fixes": slow_fixes,
    "slow fixes, with a lag": lambda: slow_fixes(lag=40),
    "slow fixes beside a radar": slow_fixes_beside_a_radar,
    "shared ids": shared_ids,
    "shared ids, with a lag": lambda: shared_ids(lag=3),
    "all resent, one track having ended": all_resent,
    "a clock set back": set_back,
    "a clock set back, with a lag and shards": lambda: set_back(lag=5, shards=2),
    "two clocks, each out of order": two_clocks,
    "two clocks, with a lag": lambda: two_clocks(lag=12),
    "a resend beside a slow clock": resend_beside_a_slow_clock,
    "a corrupt sensor id with a wild time": corrupt_sensor_id,
    "a straggler of an ended track": straggler_of_an_ended_track,
    "a straggler of a running track": straggler_of_a_running_track,
    "wild times": wild_times,
    "ends of tracks, with a lag": lambda: ends_of_tracks(lag=5),
}


def through_a_stream(feed, folder, is_backlog=False):
    with Simulation(folder, 1, START, config=feed.config, max_delay=MAX_DELAY) as stream:
        for second, rows in feed.messages:
            stream.send(rows, after=second)
        if is_backlog:
            stream.publish()
        stream.finish()
        stream.state.step([], drain=True)
        return stream.results(), stream.reasons


def through_a_backlog(feed, folder):
    return through_a_stream(feed, folder, is_backlog=True)


def through_a_tracker(feed, _):
    tracker, results = Tracker(feed.config, MAX_DELAY), []
    for number, (_, rows) in enumerate(feed.messages):
        results.append(tracker.update(rows))
        if number % 7 == 0:
            tracker = Tracker.from_bytes(tracker.to_bytes())
    results.append(tracker.finish())
    return gathered([each.estimates for each in results], [each.rejected for each in results])


def through_beam(feed, _):
    stream, watermark = Stream(), None
    for second, rows in feed.messages:
        if (now := START + feed.slowest + min(second, feed.stops_at)) != watermark:
            stream.advance_watermark_to(watermark := now)
        stream.add_elements([TimestampedValue(row, row["time"]) for row in rows])
    *outputs, _ = run(stream.advance_watermark_to_infinity(), feed.config, max_delay=MAX_DELAY)
    return gathered(*([table for table, _ in seen] for seen in outputs))


def gathered(estimates, rejected):
    reasons = Counter(reason for table in rejected for reason in table["reason"].to_pylist())
    return join_rows(list(estimates)), reasons


GATES = [through_a_stream, through_a_backlog, through_a_tracker, through_beam]


@pytest.mark.parametrize("through", GATES)
@pytest.mark.parametrize("name", FEEDS)
def test_every_gate_gives_the_rows_of_a_batch_run(tmp_path, name, through):
    feed = FEEDS[name]()
    batch = filter_table([row for row in feed.rows if row not in feed.late], feed.config)
    estimates, reasons = through(feed, tmp_path)
    assert reasons == Counter(batch.rejected["reason"].to_pylist() + ["late"] * len(feed.late))
    assert_same_estimates(estimates, batch.estimates)


def test_under_shared_ids_only_a_sensors_own_rows_are_repeats():
    feed = shared_ids()
    rejected = filter_table(feed.rows, feed.config).rejected
    assert rejected["sensor_id"].to_pylist() == ["twin"] * 4


@pytest.mark.parametrize("through", GATES)
def test_every_gate_learns_the_same_and_nothing_from_a_resend(tmp_path, through):
    table, config = circling(50, period=1), Config(max_gap=GAP, shards=1)
    rows = table.to_pylist()
    messages = [(at // 4, rows[at : at + 4]) for at in range(0, len(rows), 4)]
    feed = Feed(together(messages, again(messages[:12], 40)), config)
    estimates, reasons = through(feed, tmp_path)
    assert reasons == {"duplicate": 48}
    assert len(estimates["range_sigma_m"].unique()) > 2
    assert_same_estimates(estimates, learnt_live(table, config)[0])


@pytest.mark.parametrize("through", GATES)
def test_a_stray_that_the_clock_reaches_later_joins_its_track_only_in_beam(tmp_path, through):
    feed = Feed(together(scans(range(0, 60, 2), "a"), [(9, [plot("a", 51)])]))
    statuses = Counter(through(feed, tmp_path)[0]["status"].to_pylist())
    assert statuses["init"] == (1 if through is through_beam else 2)
