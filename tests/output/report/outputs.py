"""Output folders for reports to read, written by the product's own writers."""

import base64
import dataclasses
import json
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyproj

from tests.plots import CONFIG, START
from trackbeam import filter_table
from trackbeam.fusion.state import FusionState
from trackbeam.fusion.step import fuse
from trackbeam.output.batch_folder import OutputFolder, PartWriter
from trackbeam.output.stream_folder import StreamFolder
from trackbeam.output.summary import Tally
from trackbeam.schema.estimates import estimates_schema
from trackbeam.tracking.step import END_OF_TIME


def batch_output(path, detections, config=CONFIG, output_format="parquet"):
    whole = dataclasses.replace(config, lean=False)  # The writer leaves out the columns.
    tables = filter_table(pa.concat_tables(detections, promote_options="permissive"), whole)
    return stored(path, *tables, config, output_format)


def stored(path, estimates, rejected, config=CONFIG, output_format="parquet"):
    """The estimates go into two files."""
    folder, half = OutputFolder(str(path), config, output_format), len(estimates) // 2
    pieces = [("estimates", estimates[:half]), ("estimates", estimates[half:])]
    pieces.append(("rejected", rejected))
    if config.fuse_by:
        pieces.append(("fused", fuse(FusionState(), estimates, END_OF_TIME, config)[1]))
    with folder.claimed():
        parts = []
        for index, (kind, rows) in enumerate(pieces):
            writer = PartWriter(folder, kind, rows.schema, str(index))
            writer.write(rows)
            parts.append(writer.close())
        tally = Tally.total(part.tally for part in parts)
        tally.read = len(estimates) + len(rejected)
        folder.commit(parts, tally, estimates.schema)
    return str(path)


def plots_of_flight(site, start, course, name="a", seconds=range(0, 80, 4), **more):
    """Exact plots, by PROJ, of a flight at 200 m/s and 9,000 m from a latitude and longitude."""
    seconds, count = np.array(seconds, float), len(seconds)
    starts = (np.full(count, it) for it in (*start[::-1], course))
    longitudes, latitudes, _ = pyproj.Geod(ellps="WGS84").fwd(*starts, 200 * seconds)
    local = pyproj.Transformer.from_pipeline(
        "+proj=pipeline +step +proj=cart +ellps=WGS84 +step +proj=topocentric +ellps=WGS84 "
        f"+lat_0={site[0]} +lon_0={site[1]} +h_0={site[2]}"
    )
    east, north, up = local.transform(longitudes, latitudes, np.full(count, 9000.0))
    plots = {
        "time": START + seconds,
        "range_m": np.linalg.norm([east, north, up], axis=0),
        "azimuth_deg": np.degrees(np.arctan2(east, north)) % 360,
    }
    same = {"track_id": name, "height_m": 9000.0, **more}
    return pa.table(plots | {key: [value] * count for key, value in same.items()})


NETWORK_SITES = {"west": (60.0, 178.0, 100.0), "east": (60.5, -177.0, 0.0)}


def fused_output(path, **settings):
    """Both radars see VLG1 fly north beside the antimeridian, and east alone sees another."""
    west, east = NETWORK_SITES.values()
    both = {"start": (60.2, 179.9), "course": 0, "squawk": "1234", "callsign": "VLG1"}
    plots = [
        plots_of_flight(west, name="7", sensor_id="west", **both),
        plots_of_flight(east, name="8", seconds=range(1, 80, 4), sensor_id="east", **both),
        plots_of_flight(east, (61, -176), 90, "9", sensor_id="east", squawk="4321"),
    ]
    radars = {name: {"site": site, "slow_range_sigma": 5} for name, site in NETWORK_SITES.items()}
    config = dataclasses.replace(CONFIG, radars=radars, fuse_by="squawk", **settings)
    return batch_output(path, plots, config)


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
