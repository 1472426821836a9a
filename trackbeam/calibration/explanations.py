"""Which of the radars' offsets are faults: every plausible answer, and not just the best one.

An offset is usually small, and its prior is then a Gaussian of the usual width. Now and then it is
a fault, of any size: its prior is then wider, at the price of a fixed loss of probability. An
explanation chooses the faults and their widths. The comparisons are linear in the offsets x, with
the log-likelihood bᵀx - xᵀNx / 2, so each explanation's posterior and probability are exact.

Where two radars disagree and either could be at fault, both explanations come out equally likely.
"""

from typing import NamedTuple

import numpy as np

from trackbeam.arrays import Floats, Mask

# The unknowns of one radar that fail together: each of its four offsets, and its site.
KINDS = (slice(0, 1), slice(1, 2), slice(2, 3), slice(3, 4), slice(4, 6))
KIND_OF = [0, 1, 2, 3, 4, 4]  # Each unknown.
PLAUSIBLE = 3.0  # An explanation counts if it is a twentieth, e⁻³, as likely as the best.
_FAULT_COST = 4.0  # In log-probability: one offset in fifty is a fault of a given width.
WIDEST = 10
_WIDTHS = 4.0 ** np.arange(WIDEST + 1)  # As multiples of the usual width.


class Explanation(NamedTuple):
    rungs: np.ndarray  # (radars, KINDS): an index into the widths, which is 0 for no fault.
    values: Floats  # (radars, 6)
    covariance: Floats  # Of all the values in a row.
    log_probability: float  # Up to a constant.


class Explainer:
    """`normal` is N and `pull` is b. `usual` and `may_fail` are (radars, 6) and (radars, KINDS)."""

    def __init__(self, normal: Floats, pull: Floats, usual: Floats, may_fail: Mask) -> None:
        self._normal, self._pull, self._usual, self._may_fail = normal, pull, usual, may_fail

    def best(self, start: np.ndarray) -> Explanation:
        """The likeliest explanation that can be reached from the rungs `start`."""
        return self._improved(self.solved(start), self._may_fail)

    def plausible(self, start: np.ndarray) -> list[Explanation]:
        """The best and its rivals, the likeliest first.

        A rival either does without one of its faults, by whatever other faults that takes, or has
        one fault more.
        """
        best = self.best(start)
        found = [best]
        for at in zip(*np.nonzero(best.rungs), strict=True):
            others = self._may_fail.copy()
            others[at] = False
            while True:  # Several faults may each stand in for this one.
                rival = self._improved(self.solved(best.rungs * others), others)
                found.append(rival)
                stand_ins = (rival.rungs != 0) & (best.rungs == 0)
                if not stand_ins.any() or rival.log_probability < best.log_probability - PLAUSIBLE:
                    break
                others &= ~stand_ins
        gains = self._gains(best)[..., 1:]
        is_close = self._may_fail & (best.rungs == 0) & (gains.max(axis=2) > -PLAUSIBLE)
        for at in zip(*np.nonzero(is_close), strict=True):
            rungs = best.rungs.copy()
            rungs[at] = 1 + gains[at].argmax()
            found.append(self.solved(rungs))
        # Rounded, so that a tie is not decided by a maths library's last bits.
        found.sort(key=lambda each: -round(each.log_probability, 3))
        if found[0].log_probability > best.log_probability + 1:
            return self.plausible(found[0].rungs)
        least = found[0].log_probability - PLAUSIBLE
        return [each for each in found if each.log_probability > least]

    def solved(self, rungs: np.ndarray) -> Explanation:
        # Each unknown is counted in its prior's sigmas, which keeps the equations well scaled.
        widths = self._widths(rungs).ravel()
        scales = np.outer(widths, widths)
        precision, pull = self._normal * scales, self._pull * widths
        # The last factor outweighs rounding errors, which could leave it singular.
        np.fill_diagonal(precision, (precision.diagonal() + 1) * (1 + 1e-14))
        values, covariance = np.linalg.solve(precision, pull), np.linalg.inv(precision)
        evidence = (values @ pull - np.linalg.slogdet(precision)[1]) / 2
        return Explanation(
            rungs,
            (values * widths).reshape(self._usual.shape),
            covariance * scales,
            float(evidence - _FAULT_COST * np.count_nonzero(rungs)),
        )

    def _widths(self, rungs: np.ndarray) -> Floats:
        return np.asarray(self._usual * _WIDTHS[rungs][:, KIND_OF])

    def _improved(self, found: Explanation, may_change: Mask) -> Explanation:
        """Change one width at a time, for as long as that makes the explanation likelier."""
        while True:
            gains = np.where(may_change[..., None], self._gains(found), 0.0).round(3)
            radar, kind, rung = np.unravel_index(gains.argmax(), gains.shape)
            if gains.max() <= 0:
                return found
            rungs = found.rungs.copy()
            rungs[radar, kind] = rung
            changed = self.solved(rungs)
            if not changed.log_probability > found.log_probability:
                return found
            found = changed

    def _gains(self, found: Explanation) -> Floats:
        """What each single change of width would add to the log-probability.

        Taking an unknown's prior out of its posterior leaves what all else says of it: a precision
        L and a pull h. A width w then has the evidence (h² / (L + 1 / w²) - log(1 + L w²)) / 2.
        """
        blocks, gains = own_blocks(found.covariance), []
        for number, kind in enumerate(KINDS):
            width, rungs = self._widths(found.rungs)[:, kind.start], found.rungs[:, number]
            variances, axes = np.linalg.eigh(blocks[:, kind, kind] / width[:, None, None] ** 2)
            variances = np.maximum(variances, 1e-30)
            pull = np.einsum("rij,ri->rj", axes, found.values[:, kind]) / width[:, None] / variances
            precision = np.maximum(1 / variances - 1, 1e-9)[..., None]
            squares = (_WIDTHS / _WIDTHS[rungs, None])[:, None] ** 2
            terms = pull[..., None] ** 2 / (precision + 1 / squares) - np.log1p(precision * squares)
            scores = terms.sum(axis=1) / 2 - _FAULT_COST * (_WIDTHS > 1)
            gains.append(scores - np.take_along_axis(scores, rungs[:, None], axis=1))
        return np.stack(gains, axis=1)


def own_blocks(covariance: Floats) -> Floats:
    """Each radar's own part of a covariance, (radars, 6, 6)."""
    size = len(KIND_OF)
    radars = len(covariance) // size
    return np.asarray(np.einsum("rirj->rij", covariance.reshape(radars, size, radars, size)))
