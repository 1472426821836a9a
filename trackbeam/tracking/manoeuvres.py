"""What a prediction must allow for besides its track's noise: a turn that lasts.

A track's noise level is white, and is learnt from one plot to the next. Further ahead, the error is
mostly that of an acceleration which goes on, as in Singer's model, and that grows with the square
of the time. So the prediction gets the doubt of such an acceleration, mostly across its path.

The constants were chosen on benchmarks/rough_radars.py and benchmarks/prediction.py.
"""

import numpy as np

from trackbeam.arrays import Floats

_FORESEEN_S = 4.0  # About a scan, for which the noise level answers.
_LASTS_S = 30.0  # After this a manoeuvre has mostly ended, and its doubt grows more slowly.
# Any target may begin a turn. Its sigma is about the gentler of these two.
_NEW_TURN_RAD_S, _NEW_TURN_MPS2 = 0.02, 1.3
# One that has been manoeuvring may go on: at up to a standard-rate turn, and with a squared
# acceleration of its noise level over this time.
_STANDARD_TURN_RAD_S, _LEVEL_TO_ACCELERATION_S = 0.05, 1.0
_ALONG_TO_ACROSS = 0.6  # Of the variance.


def lasting_manoeuvre(estimates: Floats, seconds: Floats) -> Floats:
    """What to add to the ten covariances of estimates that are carried on by `seconds`.

    `estimates` has a row for each of the first 14 ESTIMATE_FIELDS, as they were at the last plot.
    """
    _, _, u, v, xx, _, yy, xu, _, _, yv, uu, _, vv = estimates[:14]
    # The noise level at which a settled filter has this covariance. Fused rows have no other.
    level = 0.5 * (uu + vv) * np.abs(xu + yv) / (xx + yy)
    squared_speed = u * u + v * v
    across = _gentler(_NEW_TURN_RAD_S**2 * squared_speed, _NEW_TURN_MPS2**2)
    across += _gentler(_STANDARD_TURN_RAD_S**2 * squared_speed, level / _LEVEL_TO_ACCELERATION_S)
    less = (1.0 - _ALONG_TO_ACROSS) * across / np.where(squared_speed > 0, squared_speed, 1.0)
    east, both, north = across - less * u * u, -less * u * v, across - less * v * v

    span = np.maximum(np.abs(seconds) - _FORESEEN_S, 0.0)
    velocity = span**2 / (1.0 + span / _LASTS_S)
    cross, position = velocity * np.copysign(span, seconds) / 2, velocity * span**2 / 4
    return np.array(
        [
            *(position * each for each in (east, both, north)),
            *(cross * each for each in (east, both, both, north)),
            *(velocity * each for each in (east, both, north)),
        ]
    )


def _gentler(a: Floats, b: Floats | float) -> Floats:
    """Nearly the less of two variances, with no corner where they meet."""
    return np.asarray(a * b / np.where(a + b > 0, a + b, 1.0))
