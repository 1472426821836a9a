"""Filter plots as they arrive, and draw the picture between scans: python examples/live_display.py

Halfway through, the tracker is saved and restored, as it would be across a restart.
"""

import math
import random
from collections.abc import Iterator

import trackbeam

SCAN_SECONDS = 4
START = 1_700_000_000
# Each aircraft's position in metres east and north of the radar, and its velocity.
AIRCRAFT = {"IBE123": (20_000, 35_000, -120, 50), "VLG45": (-40_000, 5_000, 180, -30)}


def scans(count: int) -> Iterator[tuple[int, list[dict[str, object]]]]:
    """Stands in for a radar: the time of each scan, and its plots."""
    noise = random.Random(0)
    for second in range(0, count * SCAN_SECONDS, SCAN_SECONDS):
        plots = []
        for name, (x, y, vx, vy) in AIRCRAFT.items():
            east, north = x + vx * second, y + vy * second
            plots.append(
                {
                    "track_id": name,
                    "time": START + second,
                    "range_m": noise.gauss(math.hypot(east, north), 50),
                    "azimuth_deg": noise.gauss(math.degrees(math.atan2(east, north)), 0.08),
                }
            )
        yield START + second, plots


def main() -> None:
    # Estimates for the record look two scans ahead. The display does not wait for that.
    config = trackbeam.Config(site=(41.3007, 2.1021, 27), lag=2 * SCAN_SECONDS)
    tracker, recorded = trackbeam.Tracker(config), 0
    for number, (time, plots) in enumerate(scans(60), start=1):
        estimates, _ = tracker.update(plots, complete_until=time)
        recorded += len(estimates)
        if number == 30:
            tracker = trackbeam.Tracker.from_bytes(tracker.to_bytes())
        if number % 20 == 0:
            for track in tracker.predict(time + SCAN_SECONDS / 2).to_pylist():
                print(
                    "{time:%T} {track_id:7} {latitude_deg:.4f} N {longitude_deg:.4f} E "
                    "{speed_mps:4.0f} m/s".format(**track)
                )
    recorded += len(tracker.finish().estimates)
    print(f"{recorded} estimates")


if __name__ == "__main__":
    main()
