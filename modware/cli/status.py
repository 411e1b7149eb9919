"""`modware status`."""

import sys
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click

from modware.cli import common, config, installed, output
from modware.daemon import monitor
from modware.errors import SetupError, printable


@click.command()
@common.config_file
@common.keys
@common.as_json
def status(file: Path | None, keys: Path | None, as_json: bool) -> None:
    """Show the peers, devices and error counts of a running proxy.

    With the KeyServer's directory as --keys, show the KeyServer. --json prints a list, with one
    entry for each process that uses the directory. Exits 1 if one has a problem. Without --keys
    or --config, show every service that is installed on this host.
    """
    directories = [keys] if keys else [config.keys_of(file)] if file else installed.directories()
    if not directories:
        raise click.UsageError("give --keys KEYS, or --config FILE")
    if missing := next((each for each in directories if not each.is_dir()), None):
        raise SetupError("no_keys", f"keys directory {missing} does not exist; check the path")
    running = {each: monitor.running(each) for each in directories}
    processes = [process for found in running.values() for process in found]
    if as_json and processes:
        output.json(processes)
    else:
        for number, process in enumerate(processes):
            click.echo("\n" * bool(number), nl=False)
            _show(process)
    if idle := " or ".join(str(each) for each, found in running.items() if not found):
        raise SetupError(
            "not_running", f"nothing is running with {idle}; start it, or try `modware check`"
        )
    sys.exit(1 if any(process["problems"] for process in processes) else 0)


def _show(process: dict[str, Any]) -> None:
    title = "{role} {name}, version {version}, pid {pid}".format_map(process)
    click.echo(printable(f"{title}, on {', '.join(process['listen'])}"))
    if link := process.get("keyserver"):
        state = f"up, at {link['address']}" if link["up"] else f"DOWN: {link['error']}"
        click.echo(printable(f"KeyServer {state} (heard {output.ago(link['last_contact_age'])})"))
    for label in ("warning", "problem"):
        for text in process[label + "s"]:
            click.echo(printable(f"{label.upper()}: {text}"))
    peers = [
        (
            *(peer[key] for key in ("name", "up", "address")),
            output.duration(peer["session_age"]),
            output.milliseconds(peer.get("round_trip")),
        )
        for peer in process["peers"]
    ]
    _section(("PEER", "UP", "ADDRESS", "SESSION AGE", "ROUND TRIP"), peers)
    links = [
        (link["name"], f"{link['bytes_sent']:,}", f"{link['bytes_received']:,}")
        for link in process.get("links", ())
    ]
    _section(("LINK", "BYTES SENT", "BYTES RECEIVED"), links)
    devices = [
        (
            device["name"],
            device["target"],
            device["up"] and not device.get("error"),
            device["replies"],
            device["failures"],
            output.ago(device["last_reply_age"]),
            output.milliseconds(device["latency_median"]),
            output.milliseconds(device["latency_max"]),
            device.get("units_down") or device.get("units_failing"),
        )
        for device in process.get("devices", ())
    ]
    headings = ("TO", "UP", "REPLIES", "FAILURES", "LAST GOOD REPLY", "MEDIAN", "MAX")
    first = "DEVICE" if process["role"] == "server" else "ROUTE"
    _section((first, *headings, "UNITS DOWN"), devices)
    _show_streams(process.get("streams", ()))
    timed = [
        (r["client"], output.duration(r["seconds_left"])) for r in process.get("timed_rules", ())
    ]
    _section(("TIMED RULE OF", "ENDS IN"), timed)
    counts = Counter({(c["reason"], c["subject"]): c["count"] for c in process["counters"]})
    _section(("EVENT", "ABOUT", "COUNT"), [(*key, n) for key, n in counts.most_common()])


def _show_streams(streams: Iterable[dict[str, Any]]) -> None:
    rows = [
        (
            *(stream[key] for key in ("name", "target", "up", "connections", "opened", "failures")),
            f"{stream['bytes_to_device']:,}",
            f"{stream['bytes_from_device']:,}",
            stream.get("obstacle") or stream.get("clients"),
        )
        for stream in streams
    ]
    headings = ("STREAM", "TO", "UP", "OPEN", "OPENED", "FAILURES", "BYTES TO DEVICE")
    _section((*headings, "FROM DEVICE", "NOTE"), rows)


def _section(headings: tuple[str, ...], rows: list[Any]) -> None:
    if rows:
        click.echo()
        output.table(headings, rows)
