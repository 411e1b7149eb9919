"""python -m tests.lifetime: many lives of a fleet, or one failure again."""

import sys
from collections import Counter

import click

from tests.lifetime.life import describe, live, shrink
from tests.lifetime.story import story


@click.command()
@click.option("--seed", default=0, show_default=True, help="Of the first life.")
@click.option("--lives", default=100, show_default=True)
@click.option("--years", default=10, show_default=True, help="Of each life.")
@click.option(
    "--shrink", "attempts", default=300, show_default=True,
    help="Attempts at shortening the story of a life's first violation.",
)  # fmt: skip
@click.option("--replay", metavar="STEPS", help="Live only these steps, and print the logs.")
def main(seed, lives, years, attempts, replay):
    """Simulate fleets through the years, and report each promise that is broken."""
    if replay:
        life = live(seed, [step.strip() for step in replay.split(";")])
        click.echo("\n".join(life.log))
        _list(life)
        sys.exit(bool(life.violations))
    tally, failed = Counter(), 0
    for each in range(seed, seed + lives):
        steps = story(each, years)
        life = live(each, steps)
        tally += life.tally
        click.echo(f"seed {each}: {len(steps)} steps, {len(life.violations)} violations")
        if life.violations:
            failed += 1
            _list(life)
            violation, count = life.violations[0]
            click.echo(describe(each, shrink(each, steps[:count], violation, attempts), violation))
    for what, count in sorted(tally.items()):
        click.echo(f"{count:9} {what}")
    click.echo(f"{failed} of {lives} lives broke a promise.")
    sys.exit(bool(failed))


def _list(life):
    for violation, count in life.violations:
        click.echo(f"  step {count}: {violation}")


if __name__ == "__main__":
    main()
