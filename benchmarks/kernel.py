"""The compiled filter and smoother beside their peers, on one core: python -m benchmarks.kernel

Rates are plots a second of CPU time, the best of three, with the output's allocation included.
The kernel is compiled afresh, to time that and to read its assembly.
RMSE shows only that the work was done: the peers are told the true noise, and blocks differ.
"""

import re
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from benchmarks import peers
from trackbeam.arrays import Floats
from trackbeam.filters import registry
from trackbeam.filters.blocks import FilterSettings
from trackbeam.filters.default.kernel import forward
from trackbeam.filters.windows import NO_LAG, plan_windows

Run = Callable[[peers.Block], Floats]
EKF, IMM = "FilterPy EKF", "FilterPy IMM, five models"


def ours(name: str = "ssvbakf", turns: bool = False, smooth: bool = False) -> Run:
    settings = FilterSettings(name, turns=turns)

    def run(block: peers.Block) -> Floats:
        states = np.empty((len(block.starts) - 1, registry.state_size(settings)))
        if smooth:
            plots, starts = block[:2]
            times, has_ended = np.zeros(starts[-1], np.int64), np.ones(len(states), bool)
            windows = plan_windows(times, plots.interval_s, starts, has_ended, 0, NO_LAG)
            return registry.smooth_tracks(settings, plots, starts, states, windows).values[:2].T
        return registry.filter_tracks(settings, *block[:2], states).values[:2].T

    return run


def arithmetic_by_width() -> dict[str, int]:
    """The plain filter's x86 floating-point instructions, by the register that they work on."""
    kernel: Any = forward.kernel(False)
    assembly = kernel.inspect_asm(kernel.signatures[0]).partition(".Lfunc_end0")[0]
    widths = {"512-bit": "pd.*zmm", "256-bit": "pd.*ymm", "128-bit": "pd.*xmm", "scalar": "sd"}
    return {
        name: len(re.findall(rf"\bv?(?:add|sub|mul|div|sqrt){pattern}", assembly))
        for name, pattern in widths.items()
    }


def main() -> None:
    joint = ours("ssvbakf-joint")
    for name, run in (("filter", ours()), ("smoother", ours(smooth=True)), ("joint form", joint)):
        began = time.process_time()
        run(peers.simulate(1, 3))
        print(f"Compiling the {name}: {time.process_time() - began:.1f} s")
    print("Arithmetic instructions in the filter:", arithmetic_by_width())

    usual = peers.simulate(4000, 132)
    cases = {
        EKF: (peers.filterpy_ekf, peers.simulate(100, 132)),
        IMM: (peers.filterpy_imm, peers.simulate(10, 132)),
        "Stone Soup EKF": (peers.stone_soup_ekf, peers.simulate(10, 132)),
        "bare compiled EKF": (peers.bare_ekf, usual),
        "ssvbakf-joint": (joint, peers.simulate(100, 132)),
        "ssvbakf": (ours(), usual),
        "ssvbakf, tracks of 10": (ours(), peers.simulate(50_000, 10)),
        "ssvbakf, one long track": (ours(), peers.simulate(1, 500_000)),
        "ssvbakf --smooth": (ours(smooth=True), usual),
        "ssvbakf --smooth, one long track": (ours(smooth=True), peers.simulate(1, 500_000)),
        "ssvbakf --turns": (ours(turns=True), usual),
        "ssvbakf --turns --smooth": (ours(turns=True, smooth=True), usual),
    }
    measured = {name: peers.timed(run, block) for name, (run, block) in cases.items()}
    print(f"{'':34}{'plots/s':>12}{'x FilterPy EKF':>16}{'x its IMM':>12}{'RMSE (m)':>10}")
    for name, (rate, positions) in measured.items():
        rmse = np.sqrt(np.square(positions - cases[name][1].truth).sum(axis=1).mean())
        ratios = f"{rate / measured[EKF][0]:16.2f}{rate / measured[IMM][0]:12.1f}"
        print(f"{name:34}{rate:12,.0f}{ratios}{rmse:10.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as numba.config.CACHE_DIR:
        main()
