"""Stops Beam's Python engine from idling at the end of each short pipeline.

Beam profiles every bundle from a thread that sleeps between samples, for up to 200 ms, and a bundle
cannot end until that thread wakes. A local batch run is dozens of pipelines of half a second each,
and each would wait up to a tenth of a second. Beam has no setting for the period, so this changes
the default of an argument, for the whole process. If Beam no longer has that argument, nothing is
changed, and runs are only slower.
"""

import contextlib
import inspect

_SAMPLING_MS = 4  # The wait is then under 1% of a pipeline's time.


def suit_short_runs() -> None:
    with contextlib.suppress(ImportError, AttributeError, TypeError, ValueError):
        from apache_beam.runners.worker.statesampler import StateSampler

        parameters = inspect.signature(StateSampler.__init__).parameters.values()
        optional = [each.name for each in parameters if each.default is not each.empty]
        if optional == ["sampling_period_ms"]:
            StateSampler.__init__.__defaults__ = (_SAMPLING_MS,)
