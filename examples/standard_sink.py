"""trackbeam's estimates into one of Beam's own sinks.

    python examples/standard_sink.py plots.parquet out/estimates

It writes out/estimates-00000-of-00001.parquet, or several such. Any other option is Beam's.
"""

import argparse

import apache_beam as beam
from apache_beam.options.pipeline_options import PipelineOptions

import trackbeam

# Beam's Python engine. With no runner named, Beam would first try to download Prism.
_ENGINE = "apache_beam.runners.portability.fn_api_runner.FnApiRunner"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input")
    parser.add_argument("prefix")
    arguments, beam_arguments = parser.parse_known_args()
    options = PipelineOptions([f"--runner={_ENGINE}", *beam_arguments])
    config = trackbeam.Config(shards=8)

    with beam.Pipeline(options=options) as pipeline:
        estimates, rejected = (
            pipeline
            | trackbeam.ReadDetections(arguments.input, config)
            | trackbeam.FilterTracks(config)
        )
        # An element is a whole table, which the batched sink takes as it is. That is the fastest.
        _ = estimates | beam.io.WriteToParquetBatched(
            arguments.prefix, trackbeam.estimates_schema(config), file_name_suffix=".parquet"
        )
        # Most other sinks take a row at a time.
        _ = (
            rejected
            | trackbeam.ToRows()
            | beam.Map(lambda row: f"{row.source}, {row.place}: {row.message}")
            | beam.io.WriteToText(f"{arguments.prefix}-rejected", file_name_suffix=".txt")
        )


if __name__ == "__main__":
    main()
