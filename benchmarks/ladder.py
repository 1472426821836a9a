"""What each step away from the paper is worth: python -m benchmarks.ladder [--paper]

TRACKBEAM_DATA names the folder that holds truth/. Prints position RMSE as a ratio to the IMM's,
and NEES. --paper adds Algorithm 1, on each set's first tracks only, since it takes minutes.
"""

import argparse
import dataclasses
from unittest import mock

import numpy as np
import pyarrow.compute as pc

from benchmarks.accuracy import SIMULATED_RADARS, load, truth_folder
from trackbeam import Config
from trackbeam.evaluation.compare import estimates_of
from trackbeam.evaluation.layout import figure, text_table
from trackbeam.evaluation.metrics import Score, score
from trackbeam.evaluation.scenarios import SCENARIOS
from trackbeam.evaluation.truth import TruthSet, simulated
from trackbeam.filters.default.bank import make_bank
from trackbeam.filters.default.kernel import forward
from trackbeam.schema.sigmas import SIGMA_COLUMNS

_PAPER_PLOTS = 1_500


def scenario(name: str) -> TruthSet:
    data = simulated(name, 100, Config())
    sigmas = [data.detections[column][0].as_py() for column in SIGMA_COLUMNS]
    config = dataclasses.replace(data.config, range_sigma=sigmas[0], azimuth_sigma=sigmas[1])
    return data._replace(detections=data.detections.drop_columns(SIGMA_COLUMNS), config=config)


def scored(name: str, data: TruthSet, factor: float | None = 1.0) -> Score:
    """With the sigmas times `factor`, or with none."""
    names = ("range_sigma", "azimuth_sigma")
    sigmas = {each: factor and factor * getattr(data.config, each) for each in names}
    return score(
        estimates_of(name, data._replace(config=dataclasses.replace(data.config, **sigmas)))
    )


def mixture_alone(data: TruthSet, forgetting: float | None = None) -> Score:
    bank = make_bank(None, forgetting)._replace(learns_plot_errors=False, tail_scale=1.0)
    with mock.patch.object(forward, "bank_for", return_value=bank):
        return scored("ssvbakf", data)


def first_tracks(data: TruthSet) -> TruthSet:
    ids = data.detections["track_id"]
    return data._replace(
        detections=data.detections.filter(pc.is_in(ids, ids.sort()[:_PAPER_PLOTS].unique()))
    )


RUNGS = {
    "joint form": lambda data: scored("ssvbakf-joint", data),
    "mixture": mixture_alone,
    # As a forgetting factor, this piles up evidence that holds the shape at its start.
    "… with a fixed shape": lambda data: mixture_alone(data, 1e30),
    "learnt radar, no sigmas": lambda data: scored("ssvbakf", data, None),
    "… the right sigmas": lambda data: scored("ssvbakf", data),
    "… a third of them": lambda data: scored("ssvbakf", data, 1 / 3),
    "… three times them": lambda data: scored("ssvbakf", data, 3),
}


def learnt_noise(name: str, data: TruthSet) -> str:
    """The median E[Q] of vx in the second half of each third of a scenario, in quiet levels."""
    config = dataclasses.replace(data.config, posterior=True)
    found = estimates_of(name, data._replace(config=config))["q_vx_vx"].to_numpy()
    quiet = SCENARIOS[data.name].noise_level * SCENARIOS[data.name].radar.period_s
    medians = np.median(found.reshape(-1, 3, 100)[:, :, 50:99], axis=(0, 2)) / quiet
    return ", ".join(figure(each, 2) for each in medians)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true")
    with_paper, folder = parser.parse_args().paper, truth_folder()
    sets = [*map(scenario, SCENARIOS), *(load(folder, name) for name in SIMULATED_RADARS)]
    rungs = [(name, measure, sets) for name, measure in RUNGS.items()]
    if with_paper:
        few = list(map(first_tracks, sets))
        rungs.insert(0, ("the paper", lambda data: scored("ssvbakf-paper", data), few))
    rows = [["", *(data.name for data in sets), "NEES"]]
    for name, measure, chosen in rungs:
        found = list(map(measure, chosen))
        imm = [scored("imm", data).position_rmse_m for data in chosen]
        ratios = np.array([each.position_rmse_m for each in found]) / imm
        nees = [figure(pick(each.nees for each in found), 2) for pick in (min, max)]
        rows.append([name, *(f"{ratio:.3f}" for ratio in ratios), " to ".join(nees)])
    noise = [["E[Q], truly 1, 10, 1", *SCENARIOS]]
    for name in ("ssvbakf-joint", "ssvbakf"):
        noise.append([name, *(learnt_noise(name, data) for data in sets[: len(SCENARIOS)])])
    print(text_table(rows), text_table(noise), sep="\n\n")


if __name__ == "__main__":
    main()
