"""Every row reaches a plain assert_that on Beam's Python engines. Prism's turn is in cluster/."""

import collections
import dataclasses

import apache_beam as beam
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct import transform_evaluator
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_pipeline import TestPipeline as Pipeline
from apache_beam.testing.test_stream import TestStream as Stream
from apache_beam.testing.util import assert_that, equal_to
from apache_beam.transforms import userstate
from apache_beam.transforms.window import TimestampedValue

from tests.plots import CONFIG, START, straight
from tests.transforms.engines import TOLD, UNTOLD_WITH_LAG, check_every_row, stream_of, two_radars
from trackbeam import FilterTracks, FuseTracks, ToRows, TrackbeamError, filter_table
from trackbeam.transforms import direct_engines
from trackbeam.transforms.stateful import longest_wait

BUNDLE_BASED = "BundleBasedDirectRunner"


@pytest.mark.parametrize(
    ("engine", "options", "is_bounded", "configs"),
    [
        # This engine would mix up the timers of two on one input.
        (FnApiRunner(), [], True, [TOLD, dataclasses.replace(TOLD, lag=6)]),
        (FnApiRunner(), ["--streaming"], True, [UNTOLD_WITH_LAG]),
        (BUNDLE_BASED, [], True, [TOLD]),
        (BUNDLE_BASED, ["--streaming"], True, [UNTOLD_WITH_LAG]),
        # With a TestStream, DirectRunner takes the same engine, and does not look for Prism.
        ("DirectRunner", [], False, [UNTOLD_WITH_LAG]),
        ("DirectRunner", ["--streaming"], False, [TOLD]),
    ],
)
def test_every_row_is_given(tmp_path, engine, options, is_bounded, configs):
    with Pipeline(engine, PipelineOptions(options)) as pipeline:
        check_files = check_every_row(pipeline, is_bounded, configs, tmp_path)
    check_files()


def fused_values(rows):
    return [(row["sensor_id"], row["x_m"], row["target_id"], list(row["sensors"])) for row in rows]


@pytest.mark.filterwarnings("ignore:With register=False")
def test_fusion_waits_for_a_radar_whose_estimates_come_later():
    table = two_radars(16)
    expected = fused_values(filter_table(table, TOLD).fused.to_pylist())
    with Pipeline(BUNDLE_BASED, PipelineOptions(["--streaming"])) as pipeline:
        plots = pipeline | stream_of(table.to_pylist())
        north, south = plots | beam.Partition(lambda plot, _: int(plot["sensor_id"] == "south"), 2)
        prompt, _ = north | "prompt" >> FilterTracks(TOLD)
        slow, _ = south | "slow" >> FilterTracks(TOLD, max_delay=9)
        fused = (prompt, slow) | beam.Flatten() | FuseTracks(TOLD, max_delay=9)
        assert_that(fused | beam.FlatMap(lambda t: fused_values(t.to_pylist())), equal_to(expected))


def test_fused_rows_come_as_the_watermark_moves_and_a_late_estimate_gets_its_row():
    plots = [TimestampedValue(plot, plot["time"]) for plot in two_radars()[:4].to_pylist()]
    stream = Stream().advance_watermark_to(START).add_elements(plots[1:])
    late = TimestampedValue({**plots[0].value, "track_id": "b"}, plots[0].timestamp)
    stream.advance_watermark_to(START + 60).add_elements([late]).advance_watermark_to_infinity()

    wait = longest_wait(TOLD, 2) / 1e6

    def lateness(table, came=beam.DoFn.TimestampParam):
        rows = table.to_pylist()
        return [
            (row["track_id"], 0 < float(came) - row["time"].timestamp() - wait <= 1.001)
            for row in rows
        ]

    with Pipeline(BUNDLE_BASED, PipelineOptions(["--streaming"])) as pipeline:
        fused = (pipeline | stream | FilterTracks(TOLD, 2)).estimates | FuseTracks()
        assert_that(fused | beam.FlatMap(lateness), equal_to([("a", True)] * 3 + [("b", True)]))


def test_a_timer_fires_once_though_the_engine_queues_it_twice(monkeypatch):
    fired, fire = collections.Counter(), transform_evaluator._ParDoEvaluator.process_timer

    def noted(evaluator, firing):
        fired[firing.encoded_key, firing.name, firing.timestamp] += 1
        fire(evaluator, firing)

    monkeypatch.setattr(transform_evaluator._ParDoEvaluator, "process_timer", noted)
    with Pipeline(BUNDLE_BASED, PipelineOptions([])) as pipeline:
        plots = pipeline | stream_of(two_radars()[:4].to_pylist())
        _ = (plots | FilterTracks(TOLD)).estimates | FuseTracks()
    assert set(fired.values()) == {1}


def test_fusion_does_not_guess_how_long_to_wait():
    estimates, _ = beam.Pipeline(BUNDLE_BASED) | stream_of([]) | FilterTracks(TOLD)
    with pytest.raises(TrackbeamError, match="same Config and max_delay"):
        _ = estimates | beam.Filter(len) | FuseTracks(TOLD)
    with pytest.raises(TrackbeamError, match="max_delay must be"):
        FuseTracks(TOLD, max_delay=-1)


def test_type_checks_at_run_time_lose_no_row():
    with Pipeline(BUNDLE_BASED, PipelineOptions(["--runtime_type_check"])) as pipeline:
        estimates, _ = pipeline | beam.Create([straight(times=[0, 4])]) | FilterTracks(CONFIG)
        assert_that(estimates | beam.Map(len), equal_to([2]))


def test_a_test_stream_on_the_engine_that_cannot_run_one_is_refused():
    with pytest.raises(TrackbeamError, match="Name DirectRunner"):
        _ = beam.Pipeline(FnApiRunner()) | stream_of([]) | FilterTracks(CONFIG)


@pytest.mark.parametrize("engine", ["DirectRunner", "PrismRunner"])
def test_prism_is_told_not_to_split_bundles(engine):
    pipeline = beam.Pipeline(engine, PipelineOptions(["--experiments=own"]))  # It is never run.
    _ = pipeline | beam.Create([straight()]) | FilterTracks(CONFIG)
    assert {"own", "prism_disable_sdf_split"} <= set(
        pipeline.options.get_all_options()["experiments"]
    )


class OwnTimer(beam.DoFn):
    TIMER = beam.DoFn.TimerParam(userstate.TimerSpec("own", beam.TimeDomain.WATERMARK))

    def process(self, _, timer=TIMER):
        timer.set(START)
        return ()

    @userstate.on_timer(TIMER.timer_spec)
    def on_timer(self):
        return ()


def test_a_users_own_dofn_runs_as_it_would_without_us(monkeypatch):
    evaluators, start = {}, transform_evaluator._ParDoEvaluator.start_bundle

    def noted(evaluator):
        evaluators[evaluator._applied_ptransform.full_label] = type(evaluator)
        start(evaluator)

    monkeypatch.setattr(transform_evaluator._ParDoEvaluator, "start_bundle", noted)
    with Pipeline(BUNDLE_BASED, PipelineOptions([])) as pipeline:
        estimates, _ = pipeline | beam.Create([straight(times=[0])]) | FilterTracks(CONFIG)
        _ = estimates | ToRows() | beam.WithKeys("key") | "own" >> beam.ParDo(OwnTimer())
    usual = transform_evaluator._ParDoEvaluator
    assert evaluators["own"] is usual
    changed = [label for label, kind in evaluators.items() if kind is not usual]
    assert changed == ["FilterTracks/Filter/ParDo(FilterFn)"]


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (transform_evaluator.TransformEvaluatorRegistry, "_test_evaluators_overrides"),
        (transform_evaluator._TransformEvaluator, "process_timer_wrapper"),
    ],
)
def test_a_beam_that_is_built_otherwise_is_refused_only_where_it_matters(monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    install = direct_engines._install_evaluator.__wrapped__  # Without its memory of a success.
    monkeypatch.setattr(direct_engines, "_install_evaluator", install)
    with pytest.raises(TrackbeamError, match="Name PrismRunner"):
        _ = beam.Pipeline(BUNDLE_BASED) | beam.Create([straight()]) | FilterTracks(CONFIG)
    _ = beam.Pipeline(FnApiRunner()) | beam.Create([straight()]) | FilterTracks(CONFIG)
