"""Makes the stateful transforms give every row on the engines behind Beam's `DirectRunner`.

`DirectRunner` hands a pipeline to Prism, to FnApiRunner or to BundleBasedDirectRunner. Each has a
fault that would lose or double rows in silence.

- Prism splits a slow bundle, and may then fire one of its timers a second time: see
  https://github.com/apache/beam/issues/35771. So its splitting is turned off for the pipeline.
- FnApiRunner runs neighbouring DoFns as one stage, in which it tells timers apart by name alone. Of
  two `FilterTracks` on one input, one would get the other's timers. So a stateful DoFn that is not
  the pipeline's first begins a new stage.
- On BundleBasedDirectRunner a timer does not hold the watermark until it has fired, as it should.
  What it gives then comes too late for a `GroupByKey`, such as the one in `assert_that`: see
  https://github.com/apache/beam/issues/28716. So that engine is given an evaluator which holds the
  watermark. Only trackbeam's own DoFns get it.
"""

import functools
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import DebugOptions
from apache_beam.pipeline import PipelineVisitor
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner, SwitchingDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.portability.prism_runner import PrismRunner
from apache_beam.testing.test_stream import TestStream
from apache_beam.transforms import userstate
from apache_beam.typehints.typecheck import AbstractDoFnWrapper
from apache_beam.utils.timestamp import TIME_GRANULARITY

from trackbeam.errors import TrackbeamError


def ready_for_timers(keyed: beam.PCollection) -> beam.PCollection:
    """The same elements, for a stateful DoFn. On other runners, the graph stays as it is."""
    pipeline = keyed.pipeline
    # A notebook's InteractiveRunner wraps another.
    runner = getattr(pipeline.runner, "_underlying_runner", pipeline.runner)
    survey = _Survey()
    pipeline.visit(survey)
    if isinstance(runner, FnApiRunner) and survey.has_test_stream:
        raise TrackbeamError(
            "Beam's FnApiRunner cannot run a TestStream. Name DirectRunner, "
            "BundleBasedDirectRunner or PrismRunner instead."
        )
    if isinstance(runner, SwitchingDirectRunner | BundleBasedDirectRunner):
        try:
            _install_evaluator()
        except (ImportError, AttributeError, TypeError, KeyError, ValueError) as error:
            raise TrackbeamError(
                f"Beam {beam.__version__}'s BundleBasedDirectRunner, which DirectRunner may "
                f"choose, is not built as trackbeam expects, and could lose rows ({error}). Name "
                "PrismRunner, or FnApiRunner for bounded input, or install an earlier Beam."
            ) from error
    if isinstance(runner, SwitchingDirectRunner | PrismRunner):
        pipeline.options.view_as(DebugOptions).add_experiment("prism_disable_sdf_split")
    may_fuse = isinstance(runner, SwitchingDirectRunner | FnApiRunner)
    if may_fuse and survey.has_state and not survey.has_test_stream:
        # A stage begins at a Flatten, but only at one with several inputs.
        empty = keyed | "Empty" >> beam.FlatMap(nothing).with_output_types(keyed.element_type)
        return (keyed, empty) | "NewStage" >> beam.Flatten()
    return keyed


def nothing(_element: Any, _side_input: Any = None) -> list[Any]:
    return []


class _Survey(PipelineVisitor):
    has_test_stream = has_state = False

    def visit_transform(self, applied: Any) -> None:
        transform = applied.transform
        self.has_test_stream |= isinstance(transform, TestStream)
        if isinstance(transform, beam.ParDo):
            self.has_state |= bool(userstate.is_stateful_dofn(transform.dofn))


@functools.cache
def _install_evaluator() -> None:
    from apache_beam.runners.direct import transform_evaluator as engine

    _check_internals()
    overrides = engine.TransformEvaluatorRegistry._test_evaluators_overrides
    usual = overrides.get(beam.ParDo, engine._ParDoEvaluator)
    holding = type("HoldingEvaluator", (_TimersHoldWatermark, engine._ParDoEvaluator), {})

    def evaluator(context: Any, applied: Any, *arguments: Any) -> Any:
        kind = holding if _is_ours(applied.transform.dofn) else usual
        return kind(context, applied, *arguments)

    overrides[beam.ParDo] = evaluator


def _is_ours(dofn: beam.DoFn) -> bool:
    """The engine runs a copy of the pipeline, in which only the DoFns still have their classes."""
    while isinstance(dofn, AbstractDoFnWrapper):  # As with --runtime_type_check.
        dofn = dofn.dofn
    return type(dofn).__module__.startswith(f"{__package__}.") and userstate.is_stateful_dofn(dofn)


class _TimersHoldWatermark:
    """What is added to Beam's evaluator of one bundle of a ParDo."""

    _step_context: Any

    def process_timer_wrapper(self, firing: Any) -> None:
        # While a timer waits its turn, the engine may queue it again, or an element may reset it.
        state = self._step_context.get_keyed_state(firing.encoded_key)
        if _timers(state).get(firing.name) == firing.timestamp:
            super().process_timer_wrapper(firing)  # type: ignore[misc]

    def finish_bundle(self) -> Any:
        result = super().finish_bundle()  # type: ignore[misc]
        for key, state in result.partial_keyed_state.items():
            times = _timers(state).values()
            result.keyed_watermark_holds[key] = min(times) - TIME_GRANULARITY if times else None
        return result


def _timers(state: Any) -> dict[str, Any]:
    """When each of a key's timers is to fire, by name. They are all in the global window."""
    pending, _ = state.get_timers()
    return {name: time for _window, (name, _domain, time, _tag) in pending}


def _check_internals() -> None:
    """Use each private part of Beam that the evaluator needs, so that a change raises an error."""
    from apache_beam.runners.direct import evaluation_context, transform_evaluator, util

    step = evaluation_context.DirectStepContext({})
    firing = util.TimerFiring(b"key", None, "timer", beam.TimeDomain.WATERMARK, 1)
    state = step.get_keyed_state(firing.encoded_key)
    state.set_timer(firing.window, firing.name, firing.time_domain, firing.timestamp)
    if _timers(step.partial_keyed_state[b"key"]) != {"timer": 1}:
        raise ValueError("timers are stored in another way")
    for function, names in [
        (transform_evaluator.TransformEvaluatorRegistry.__init__, {"_test_evaluators_overrides"}),
        (transform_evaluator._ParDoEvaluator.process_timer_wrapper, {"_step_context"}),
        (util.TransformResult.__init__, {"keyed_watermark_holds", "partial_keyed_state"}),
    ]:
        if missing := names - set(function.__code__.co_names):
            raise ValueError(f"{function.__qualname__} does not use {min(missing)}")
