"""The results as Markdown tables and as a plot."""

import statistics


def _table(headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def _number(value):
    return f"{value:,.0f}" if value else "-"


def _ratio(results, case, other, key):
    """Taken within each round, and then as median and quartiles over the rounds."""
    pairs = zip(results[case]["rounds"], results[other]["rounds"], strict=True)
    ratios = [ours[key] / theirs[key] for ours, theirs in pairs]
    low, median, high = statistics.quantiles(ratios * 2 if len(ratios) == 1 else ratios)
    return f"{median:.2f} ({low:.2f} to {high:.2f})"


def tunnels(results):
    one, many, first = results["one"], results["many"], results["new_connection_ms"]
    rows = [
        (
            name,
            *(_number(one[name][key]) for key in ("median_us", "p99_us", "cpu_us")),
            *(
                _number(many[name][key])
                for key in ("per_second", "p99_us", "cpu_us", "resident_mb")
            ),
            f"{first[name]:.2f}",
        )
        for name in one
    ]
    headings = ("", "1 master: median µs", "p99 µs", "CPU µs", "32 masters: requests/s", "p99 µs",
                "CPU µs", "MB", "New connection: ms")  # fmt: skip
    ratios = [
        (
            other,
            _ratio(one, "Modware", other, "median_us"),
            _ratio(many, "Modware", other, "per_second"),
        )
        for other in ("stunnel", "HAProxy", "spiped")
    ]
    return (
        _table(headings, rows)
        + "\n"
        + _table(("Modware against", "Round trip", "Throughput"), ratios)
    )


def _cases(heading, results):
    keys = ("median_us", "p99_us", "per_second", "cpu_us")
    rows = [
        (n, *(_number(r[k]) for k in keys), f"{r['resident_mb']:.1f}") for n, r in results.items()
    ]
    return _table((heading, "Median µs", "p99 µs", "Requests/s", "CPU µs", "MB"), rows)


def _ratios(results, pairs):
    keys = ("median_us", "per_second", "cpu_us")
    rows = [(f"{a} / {b}", *(_ratio(results, a, b, key) for key in keys)) for a, b in pairs]
    return "\n" + _table(("", "Round trip", "Throughput", "CPU"), rows)


def options(results):
    cold = ", ".join(f"{ms:.0f} ms ({case})" for case, ms in results["cold_start_ms"].items())
    return (
        _cases("Case", results["cases"])
        + _ratios(results["cases"], [("audited writes", "reads")])
        + f"\nFrom starting a client to its first reply: {cold}.\n"
    )


def scale(results):
    pairs = [(name.replace("25 dev", "250 dev"), name) for name in results if "25 dev" in name]
    return _cases("Load", results) + _ratios(results, pairs)


def counts(results):
    rows = [
        (
            case,
            *(_number(each.get(f"{role}_instructions")) for role in ("client", "server")),
            *(f"{each[f'{role}_calls']:.2f}" for role in ("client", "server")),
        )
        for case, each in results.items()
    ]
    return _table(("", "Instructions: client", "server", "System calls: client", "server"), rows)


def changes(results):
    def rows(fleets):
        for key in next(iter(fleets.values())):
            if key != "rounds":
                figures = [each[key] for each in fleets.values()]
                ratio = figures[1] / figures[0] if figures[0] else 0
                yield key.replace("_", " "), *(f"{f:.1f}" for f in figures), f"{ratio:.2f}"

    return "\n".join(_table((name, *each, "Ratio"), rows(each)) for name, each in results.items())


def fleet(results):
    return sessions([results])


console = fleet


def sessions(results):
    rows = [(key.replace("_", " "), *(f"{r[key]:.6g}" for r in results)) for key in results[0]]
    return _table(rows[0], rows[1:])


def streams(results):
    figures = (
        ("Round trip: median µs", "echo", "median_us"),
        ("Round trip: p99 µs", "echo", "p99_us"),
        ("To the device: MB/s", "up", "mb_per_second"),
        ("To the device: CPU µs per MB", "up", "cpu_us"),
        ("From the device: MB/s", "down", "mb_per_second"),
        ("From the device: CPU µs per MB", "down", "cpu_us"),
        ("Modbus poll alone: median µs", "polls", "median_us"),
        ("Modbus poll alone: p99 µs", "polls", "p99_us"),
        ("Poll beside a transfer to the device: median µs", "polls_up", "median_us"),
        ("Poll beside a transfer to the device: p99 µs", "polls_up", "p99_us"),
        ("That transfer: MB/s", "polls_up", "mb_per_second"),
        ("Poll beside a transfer from the device: median µs", "polls_down", "median_us"),
        ("Poll beside a transfer from the device: p99 µs", "polls_down", "p99_us"),
        ("That transfer: MB/s", "polls_down", "mb_per_second"),
    )
    others = ("stunnel", "direct")
    rows = [
        (
            label,
            *(_number(each[key]) for each in results[what].values()),
            # A direct connection has no proxies whose CPU time could be compared.
            *("-" if key == "cpu_us" else _ratio(results[what], "Modware", o, key) for o in others),
        )
        for label, what, key in figures
    ]
    return _table(("", *results["echo"], *(f"Modware / {other}" for other in others)), rows)


def traffic(results):
    paths = [
        (name, f"{each['poll']:.0f}", f"{each['idle']:,}", f"{each['month'] / 1e6:,.1f}")
        for name, each in results["paths"].items()
    ]
    idle = f"In {results['idle_seconds']} idle s"
    links = [
        (
            "To the KeyServer" if name == "keyserver" else "Client to server",
            _number(each["heartbeat"]),
            _number(each["rekey"]),
        )
        for name, each in results["links"].items()
    ]
    return (
        _table(("", "IP bytes per poll", idle, "MB per idle month"), paths)
        + "\n"
        + _table(("Modware's link", "IP bytes per heartbeat", "Per rekey"), links)
    )


def plot(results, path):
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, 2, figsize=(9, 2.6), layout="constrained", sharey=True)
    for panel, group, key, title in (
        (panels[0], "one", "median_us", "Median round trip, 1 master (µs; lower is better)"),
        (panels[1], "many", "per_second", "Requests/s, 32 masters (higher is better)"),
    ):
        found = dict(reversed(results[group].items()))
        colours = ["#1f6feb" if name == "Modware" else "#adb5bd" for name in found]
        panel.barh(list(found), [each[key] for each in found.values()], color=colours)
        for row, each in enumerate(found.values()):
            values = [one_round[key] for one_round in each["rounds"]]
            panel.plot(values, [row] * len(values), "|", color="black")
            panel.text(max(values), row, f"  {each[key]:,.0f}", va="center")
        panel.set_title(title, fontsize=10)
        panel.margins(x=0.2)
        panel.locator_params(axis="x", nbins=4)
        panel.xaxis.set_major_formatter("{x:,.0f}")
        panel.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100, metadata={"Software": None})
