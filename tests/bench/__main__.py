import contextlib
import json
import tempfile
from pathlib import Path

import click
import pytest

from tests.bench import (
    changes,
    console,
    counts,
    fleet,
    report,
    sessions,
    starting,
    streams,
    traffic,
    tunnels,
)
from tests.bench.rig import Contender, Rig


def against_tunnels(rig, _quick):
    contenders = {
        "direct": Contender([rig.device_port]),
        "spiped": tunnels.spiped(rig),
        "stunnel": tunnels.stunnel(rig),
        "HAProxy": tunnels.haproxy(rig),
        "Modware": tunnels.modware(rig),
    }
    return {
        "one": rig.compare({name: (each, 1) for name, each in contenders.items()}),
        "many": rig.compare({name: (each, 32) for name, each in contenders.items()}),
        "new_connection_ms": starting.new_connection(rig, contenders),
    }


def with_options(rig, _quick):
    plain = tunnels.modware(rig, max_in_flight=1)
    cases = {
        "reads": (plain, 1),
        "reads, 32 masters": (plain, 32),
        "audited writes": (plain._replace(function=6), 1),
        "signed writes": (tunnels.modware(rig, sign_writes=True)._replace(function=6), 1),
        "`rekey_after_requests = 1`": (tunnels.modware(rig, rekey_after_requests=1), 1),
    }
    return {"cases": rig.compare(cases), "cold_start_ms": starting.cold_start(rig)}


def at_scale(rig, quick):
    # Longer turns, or connecting a thousand masters would be much of the CPU time.
    rig.seconds, rig.rounds = 7 * rig.seconds, max(1, rig.rounds // 7)
    loads = [(100, 1, 32), (1000, 1, 32), (1000, 250, 32)]
    loads += [(250, devices, in_flight) for in_flight in (32, 1) for devices in (25, 250)]
    return rig.compare(
        {
            f"{masters} masters, {devices} device{'s' * (devices > 1)}, {in_flight} in flight": (
                tunnels.modware(rig, devices=devices, max_in_flight=in_flight),
                masters,
            )
            for masters, devices, in_flight in ([(20, 5, 1)] if quick else loads)
        }
    )


def with_a_fleet(rig, quick):
    return fleet.measure(rig.path / "fleet", *((6, 0.2) if quick else (2000, 10)))


PARTS = {
    "tunnels": against_tunnels,
    "options": with_options,
    "scale": at_scale,
    "counts": counts.measure,
    "changes": changes.measure,
    "fleet": with_a_fleet,
    "sessions": sessions.measure,
    "console": console.measure,
    "streams": streams.measure,
    "traffic": traffic.measure,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--seconds", default=0.3, show_default=True, help="Of each turn.")
@click.option("--rounds", default=35, show_default=True)
@click.option("--out", type=Path, default="build/bench", show_default=True)
@click.option("--plot/--no-plot", default=True)
@click.option("--quick", is_flag=True, help="Small loads, to try the benchmark itself.")
def main(parts, seconds, rounds, out, plot, quick):
    """Print the tables of docs/performance.md, and leave the raw figures and the plot in --out."""
    out.mkdir(parents=True, exist_ok=True)
    for part in parts or PARTS:
        with tempfile.TemporaryDirectory() as path, contextlib.ExitStack() as cleanup:
            try:
                results = PARTS[part](Rig(Path(path), cleanup, seconds, rounds), quick)
            except pytest.skip.Exception as missing:
                raise click.ClickException(f"{missing}; install it, or leave out {part}") from None
        (out / f"{part}.json").write_text(json.dumps(results, indent=1))
        click.echo(getattr(report, part)(results))
        if part == "tunnels" and plot:
            report.plot(results, out / "performance.png")


main()
