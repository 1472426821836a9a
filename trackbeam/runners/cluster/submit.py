"""Submitting a graph to any Beam runner, and watching it."""

import concurrent.futures
import contextlib
import os
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import apache_beam as beam
import grpc
from apache_beam.portability.api import beam_job_api_pb2, beam_job_api_pb2_grpc
from apache_beam.runners import create_runner
from apache_beam.runners.portability.flink_runner import FlinkRunner
from apache_beam.runners.portability.portable_runner import PortableRunner
from apache_beam.runners.portability.prism_runner import PrismRunner

from trackbeam.errors import TrackbeamError
from trackbeam.runners.cluster import ports
from trackbeam.runners.cluster.flink import flink_server
from trackbeam.runners.cluster.options import given, parse_options, require_known
from trackbeam.runners.cluster.prism import prism_server

# At INFO, each worker logs all the options, secrets included.
_DEFAULTS = ["--default_sdk_harness_log_level=WARN"]
_ANSWER_SECONDS = 120


def find_runner(name: str) -> Any:
    try:
        return create_runner(name)
    except ImportError as error:
        raise TrackbeamError(f"Cannot load --runner {name}: {error}.") from None
    except (ValueError, AttributeError, TypeError):
        raise TrackbeamError(
            f"There is no runner {name!r}; use direct, prism, flink or the name of a Beam runner."
        ) from None


@contextlib.contextmanager
def submitted(
    build: Callable[[beam.Pipeline], None],
    runner: Any,
    arguments: Sequence[str],
    flink_settings: Mapping[str, str],
    is_offline: bool = False,
) -> Iterator[concurrent.futures.Future[None]]:
    """Start the job, and give a future for its end. Leaving early cancels it.

    `is_offline` says that the job uses local files only, so its runner may be cut off from the
    network.
    """
    arguments = [*_DEFAULTS, *arguments]
    parse_options(arguments)
    if "runner" in given(arguments):
        raise TrackbeamError("Give --runner before the --, not after it.")
    with contextlib.ExitStack() as stack:
        has_own_server = type(runner) in (FlinkRunner, PrismRunner) and (
            "job_endpoint" not in given(arguments)
        )
        if has_own_server:
            if os.name != "posix":
                raise TrackbeamError("On Windows, use WSL, or give a running -- --job_endpoint.")
            scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="trackbeam-")))
            arguments = stack.enter_context(
                flink_server(arguments, scratch, flink_settings)
                if type(runner) is FlinkRunner
                else prism_server(arguments, scratch, is_offline)
            )
        ports.warn_of_beams_servers(runner, given(arguments))
        _check_names(arguments, runner)
        pipeline = beam.Pipeline(runner, parse_options(arguments))
        build(pipeline)
        result = pipeline.run()
        end = _watch(result)
        try:
            yield end
        finally:
            if not (end.done() or has_own_server):  # Stopping our server ends its job.
                with contextlib.suppress(Exception):
                    result.cancel()


def _check_names(arguments: Sequence[str], runner: Any) -> None:
    endpoint = given(arguments).get("job_endpoint", "embed")
    if endpoint != "embed":
        require_known(arguments, _options_of(endpoint))
    elif not isinstance(runner, PortableRunner):  # Else its server must be asked, and is not up.
        require_known(arguments)


def _options_of(endpoint: str) -> list[str]:
    with grpc.insecure_channel(endpoint) as channel:
        try:
            described = beam_job_api_pb2_grpc.JobServiceStub(channel).DescribePipelineOptions(
                beam_job_api_pb2.DescribePipelineOptionsRequest(), timeout=_ANSWER_SECONDS
            )
        except grpc.RpcError:
            raise TrackbeamError(f"No Beam job server answers at {endpoint}.") from None
    return [option.name for option in described.options]


def _watch(result: Any) -> concurrent.futures.Future[None]:
    """Wait in a thread that will not keep an interrupted process alive."""
    end: concurrent.futures.Future[None] = concurrent.futures.Future()

    def wait() -> None:
        try:
            state = result.wait_until_finish()
            if state != "DONE":
                raise TrackbeamError(f"The job ended in state {state}, before it was done.")
        except Exception as error:
            end.set_exception(error)
        else:
            end.set_result(None)

    def on_thread_error(
        failure: threading.ExceptHookArgs, otherwise: Any = threading.excepthook
    ) -> None:
        # Beam's reader of the job's messages would print a traceback when the server goes.
        if not isinstance(failure.exc_value, grpc.RpcError):
            otherwise(failure)

    threading.excepthook = on_thread_error
    threading.Thread(target=wait, daemon=True).start()
    return end
