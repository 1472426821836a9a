"""A batch job as one graph, from reading to writing."""

import dataclasses
import json
import math
from typing import Any

import apache_beam as beam

from trackbeam.output import storage
from trackbeam.output.batch_folder import Part
from trackbeam.output.batch_job import BatchJob
from trackbeam.output.summary import Tally
from trackbeam.schema.detections import Reading
from trackbeam.transforms.filter_tracks import FilterTracks
from trackbeam.transforms.read import read_planned
from trackbeam.transforms.write import gather, stage

_MANIFEST = "manifest"
_ROWS_PER_KEY = 250_000  # A worker holds all of a key's rows in memory at once.
_MIN_KEYS = 64  # So that a small job spreads over the workers too.


def build_batch(job: BatchJob, pipeline: beam.Pipeline) -> None:
    """Add the whole job to a pipeline. It ends by listing its staged files in a manifest."""
    shards = job.config.shards or max(math.ceil(job.plan.estimated_rows / _ROWS_PER_KEY), _MIN_KEYS)
    readings = read_planned(pipeline, job.plan, job.config)
    results = readings | FilterTracks(dataclasses.replace(job.config, shards=shards))
    parts = stage(results, job.folder, job.schema)
    read = readings | "Count" >> beam.Map(_count)
    manifest = job.folder.staged(_MANIFEST)
    _ = gather(*parts, read) | "Manifest" >> beam.Map(_write_manifest, manifest)


def finish_batch(job: BatchJob) -> dict[str, Any]:
    """Commit what the graph staged, and return the summary."""
    with storage.open_file(job.folder.staged(_MANIFEST)) as file:
        manifest = json.load(file)
    parts = [Part(kind, name, Tally.from_dict(tally)) for kind, name, tally in manifest["parts"]]
    return job.commit(parts, Tally.from_dict(manifest["read"]))


def _count(reading: Reading) -> Any:
    return Tally.of_reading(reading)


def _write_manifest(gathered: list[Any], path: str) -> None:
    parts = [each for each in gathered if isinstance(each, Part)]
    manifest = {
        "parts": [(part.kind, part.name, vars(part.tally)) for part in parts],
        "read": vars(Tally.total(each for each in gathered if isinstance(each, Tally))),
    }
    with storage.create_file(path) as file:
        file.write(json.dumps(manifest).encode())
