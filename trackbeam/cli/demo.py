"""trackbeam demo"""

import dataclasses
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trackbeam.cli.console import compilation_notice, print_summary, progress_bars
from trackbeam.cli.options import Overwrite
from trackbeam.config import Config
from trackbeam.errors import TrackbeamError

if TYPE_CHECKING:
    import pyarrow as pa

_IMM_CENTRES = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0)


def demo(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT", help="The folder for the results.")
    ] = Path("demo-out"),
    overwrite: Overwrite = False,
) -> None:
    """Simulate air traffic, filter it, score the tracks and write a report."""
    started = time.monotonic()

    import pyarrow.parquet as pq

    from trackbeam.evaluation import traffic
    from trackbeam.evaluation.scenarios import TRUE_POSITION
    from trackbeam.output import atomic
    from trackbeam.output.batch_folder import OutputFolder
    from trackbeam.output.batch_job import BatchJob
    from trackbeam.output.report import write_report
    from trackbeam.runners.local.batch import run_local
    from trackbeam.schema.kinds import ESTIMATES
    from trackbeam.schema.sigmas import SIGMA_COLUMNS

    config = Config(keep=(*TRUE_POSITION, traffic.WILD))
    folder = OutputFolder(str(output), config, overwrite=overwrite)
    detections, recording = traffic.simulate_traffic(), output / "demo-detections.parquet"
    with compilation_notice(quiet=False):
        with folder.claimed():
            with atomic.whole_file(recording) as file:
                pq.write_table(detections.drop_columns(SIGMA_COLUMNS), file)
            print(f"Simulated turning aircraft and a radar: {recording}")
            with progress_bars(quiet=False) as progress:
                summary = run_local(BatchJob.prepare([str(recording)], folder), progress)
        print_summary(summary, str(output), time.monotonic() - started)
        _print_scores(detections, pq.read_table(output / ESTIMATES), config)

    try:
        write_report(str(output), str(output / "report.html"))
    except TrackbeamError as error:  # Most likely the report extra is not installed.
        print(f"No report was written: {error}")
    else:
        print(f"Open the report in a browser: {output / 'report.html'}")


def _print_scores(detections: "pa.Table", estimates: "pa.Table", config: Config) -> None:
    import pyarrow.compute as pc

    from trackbeam.evaluation.metrics import score, unfiltered
    from trackbeam.evaluation.traffic import WILD
    from trackbeam.in_memory.table import filter_table

    def rmse(table: "pa.Table") -> float:
        return score(table).position_rmse_m

    tame = ~pc.field(WILD)
    imms = (dataclasses.replace(config, filter="imm", noise_level=at) for at in _IMM_CENTRES)
    rows = {
        "the plots themselves": rmse(unfiltered(detections.filter(tame))),
        f"IMM, the best of {len(_IMM_CENTRES)} tunings": min(
            rmse(filter_table(detections, imm).estimates.filter(tame)) for imm in imms
        ),
        "trackbeam, with nothing tuned": rmse(estimates.filter(tame)),
    }
    print("\nPosition error (RMSE), leaving out the few wild plots:")
    print(*(f"  {name:<32}{metres:6.1f} m" for name, metres in rows.items()), "", sep="\n")
