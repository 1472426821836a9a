"""The mathematics: arrays in, arrays out. No Beam, no Arrow, no files.

The names here run one step at a time, with your own f and h.
"""

from trackbeam.filters.algebra.model import Gaussian, Model
from trackbeam.filters.algebra.radar_model import RADAR_MODEL
from trackbeam.filters.default.numpy_form import SSVBAKF, Belief
from trackbeam.filters.joint.algorithm import JointBelief, JointSSVBAKF
from trackbeam.filters.paper.algorithm import PaperBelief, PaperSSVBAKF

__all__ = [
    "RADAR_MODEL",
    "SSVBAKF",
    "Belief",
    "Gaussian",
    "JointBelief",
    "JointSSVBAKF",
    "Model",
    "PaperBelief",
    "PaperSSVBAKF",
]
