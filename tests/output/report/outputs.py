"""Output folders for reports to read, written by the product's own writers."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pyarrow as pa

from tests.plots import CONFIG
from trackbeam import filter_table
from trackbeam.formats.estimates import estimates_schema
from trackbeam.output.batch_folder import OutputFolder, PartWriter
from trackbeam.output.stream_folder import StreamFolder
from trackbeam.output.summary import Tally


def batch_output(path, detections, config=CONFIG, output_format="parquet"):
    tables = filter_table(pa.concat_tables(detections, promote_options="permissive"), config)
    return stored(path, *tables, config, output_format)


def stored(path, estimates, rejected, config=CONFIG, output_format="parquet"):
    """The estimates go into two files."""
    folder, half = OutputFolder(str(path), config, output_format), len(estimates) // 2
    pieces = [estimates[:half], estimates[half:], rejected]
    with folder.claimed():
        parts = []
        for index, kind in enumerate(("estimates", "estimates", "rejected")):
            writer = PartWriter(folder, kind, pieces[index].schema, str(index))
            writer.write(pieces[index])
            parts.append(writer.close())
        tally = Tally.total(part.tally for part in parts)
        tally.read = len(estimates) + len(rejected)
        folder.commit(parts, tally, estimates.schema)
    return str(path)


def edit_summary(out, **changes):
    path = Path(out, "summary.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def stream_output(path, output_format="parquet", config=CONFIG):
    """The files of a stream that has just begun."""
    columns = tuple(estimates_schema(config).names)
    files = StreamFolder(str(path), "job", config, output_format, columns)
    files.claim()
    return files


def read_payload(page):
    """What the page's script is given, with its columns unpacked."""
    content = json.loads(re.search(r'id="payload"[^>]*>(.*?)</script>', page)[1])
    content["columns"] = {
        name: np.frombuffer(base64.b64decode(column["bytes"]), column["type"])
        for name, column in content["columns"].items()
    }
    return content
