"""trackbeam simulate"""

from pathlib import Path
from typing import Annotated

import typer

from trackbeam.errors import TrackbeamError


def simulate(
    scenario: Annotated[
        str,
        typer.Argument(
            metavar="airport|network|sonar|S1|S2|S3",
            help="Flights seen by one radar or three; ships' bearings; or the paper's three.",
        ),
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="A .parquet, .arrow or .csv file."),
    ],
    runs: Annotated[
        int | None, typer.Option(metavar="N", help="Targets. Default: 100; airport 30; network 40.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed, the same file.")] = 0,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace FILE.")] = False,
) -> None:
    """Write simulated detections with their truth. S1 to S3 also state their sigmas.

    The network's sites go beside FILE, with the ending .toml.
    """
    from trackbeam.config_file import config_text
    from trackbeam.evaluation import airport, network, scenarios, sonar
    from trackbeam.output import saving
    from trackbeam.output.atomic import whole_file

    write = saving.table_writer(output)
    saving.refuse_existing(output, overwrite)
    where = ""
    if scenario.upper() == airport.NAME:
        table = airport.simulate_airport(airport.FLIGHTS if runs is None else runs, seed)
        where = f", from a radar at --site {','.join(f'{each:g}' for each in airport.SITE)}"
    elif scenario.upper() == network.NAME:
        sites = output.with_suffix(".toml")
        saving.refuse_existing(sites, overwrite)
        table = network.simulate_network(network.FLIGHTS if runs is None else runs, seed)
        saving.write_text(sites, config_text(network.sites_config(), {}).rstrip())
        where = f", and the radars' sites to {sites}, for --config"
    elif scenario.upper() == sonar.NAME:
        table = sonar.simulate_sonar(sonar.TARGETS if runs is None else runs, seed)
    elif scenario.upper() in scenarios.SCENARIOS:
        table = scenarios.simulate(scenario.upper(), 100 if runs is None else runs, seed)
    else:
        others = (each.NAME.lower() for each in (airport, network, sonar))
        names = " ".join([*scenarios.SCENARIOS, *others])
        raise TrackbeamError(f"The scenario must be one of {names}, not {scenario!r}.")
    with whole_file(output) as file:
        write(table, file)
    print(f"Wrote {len(table):,} simulated detections to {output}{where}")
