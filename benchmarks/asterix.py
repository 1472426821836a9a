"""The ASTERIX reader's rate beside libasterix's, on one core: python -m benchmarks.asterix [FILE].

FILE is raw CAT048. It defaults to the Barcelona hour under TRACKBEAM_DATA, or a simulation. The
recordings of fixes there are timed too.
"""

import argparse
import functools
import io
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from asterix.base import Bits, RawDatablock
from asterix.generated import Cat_048_1_32

from benchmarks.asterix_writer import write_cat048
from trackbeam.config import Config
from trackbeam.formats.asterix import read_asterix
from trackbeam.times.times_of_day import DayClock

PEER_BLOCKS = 5000
LARGE = 2_000_000
FIXES = {
    "CAT021 0.23": "lebl2016_adsb.ast",
    "CAT021 2.4": "alicante_adsb.ast",
    "CAT020": "lebl2016_mlat020.ast",
    "CAT062": "artas_cat062.rply",
}
FIX_BYTES = 2_000_000  # A smaller recording is repeated, so that fixed costs do not count.


def simulated(plots: int) -> bytes:
    random, file = np.random.default_rng(0), io.BytesIO()
    index = np.arange(plots)
    ranges, azimuths = random.uniform(1e3, 4e5, plots), random.uniform(0, 360, plots)
    numbers = (index // 20_000 + index % 200) % 4096
    write_cat048(file, 0x1481, numbers, index / 50, ranges, azimuths, 350)
    return file.getvalue()


def with_trackbeam(data: bytes, fixes: bool = False) -> int:
    """From bytes to checked Arrow tables."""
    readings = read_asterix(io.BytesIO(data), "benchmark", Config(fixes=fixes), DayClock())
    return sum(len(reading.detections) + len(reading.rejected) for reading in readings)


def with_libasterix(data: bytes) -> int:
    """Parsing alone, of the first blocks: no value is taken from the records."""
    at = records = 0
    for _ in range(PEER_BLOCKS):
        if at >= len(data):
            break
        end = at + int.from_bytes(data[at + 1 : at + 3])
        block, _ = RawDatablock.parse_single(Bits.from_bytes(data[at:end]))
        if block.get_category() == 48:
            records += len(Cat_048_1_32.cv_uap.parse(block.get_raw_records()))
        at = end
    return records


def rate(read: Callable[[bytes], int], data: bytes, repeats: int) -> float:
    """Records in a second of processor time, at best."""
    rates = []
    for _ in range(repeats):
        start = time.process_time()
        rates.append(read(data) / (time.process_time() - start))
    return max(rates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    real = Path(os.environ.get("TRACKBEAM_DATA", "")) / "recordings" / "bcn_cat048.ast"
    parser.add_argument("file", nargs="?", type=Path, default=real if real.exists() else None)
    file = parser.parse_args().file
    name, data = (file.name, file.read_bytes()) if file else ("a simulation", simulated(44_000))
    with_trackbeam(data)  # Compiles, or loads what was compiled.
    peer, own = rate(with_libasterix, data, 3), rate(with_trackbeam, data, 10)
    print(f"libasterix, {name}: {peer:,.0f} records/s")
    print(f"trackbeam, {name}: {own:,.0f} plots/s, {own / peer:,.0f} times libasterix")
    large = rate(with_trackbeam, simulated(LARGE), 3)
    print(f"trackbeam, {LARGE:,} simulated plots: {large:,.0f} plots/s")
    read_fixes = functools.partial(with_trackbeam, fixes=True)
    for kind, name in FIXES.items():
        if (path := real.with_name(name)).exists():
            data = path.read_bytes()
            data *= max(1, FIX_BYTES // len(data))
            fixes = rate(read_fixes, data, 10)
            print(
                f"trackbeam, {kind}, {name}: {fixes:,.0f} records/s, {fixes / own:.2f} of the first"
            )


if __name__ == "__main__":
    main()
