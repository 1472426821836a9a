"""Rebuilds the results of Lan, Hu, Wang and Cheng: measurements, tables and curves."""

import importlib.util
from collections.abc import Callable
from pathlib import Path

from trackbeam.errors import TrackbeamError
from trackbeam.evaluation.paper.measure import measure
from trackbeam.evaluation.paper.tables import tables
from trackbeam.output.atomic import whole_file
from trackbeam.output.saving import refuse_existing, results_json, write_text


def rebuild(
    folder: Path, runs: int, slow_runs: int, seed: int, overwrite: bool, say: Callable[[str], None]
) -> str:
    """Write results.json, tables.md, rmse.png and elbo.png, and return the tables."""
    if not importlib.util.find_spec("matplotlib"):
        raise TrackbeamError('The curves need matplotlib: pip install "trackbeam[report]".')
    from trackbeam.evaluation.paper.curves import elbo_curves, rmse_curves

    drawings = {"rmse.png": rmse_curves, "elbo.png": elbo_curves}
    for name in ("results.json", "tables.md", *drawings):
        refuse_existing(folder / name, overwrite)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise TrackbeamError(f"Cannot make the folder {folder}: {error.strerror}.") from None

    results = measure(runs, slow_runs, seed, say)
    text = tables(results)
    write_text(folder / "results.json", results_json(results))
    write_text(folder / "tables.md", text)
    for name, draw in drawings.items():
        with whole_file(folder / name) as file:
            draw(results).savefig(file, format="png")
    return text
