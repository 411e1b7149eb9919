"""`modware learn`."""

from pathlib import Path

import click

from modware.cli import common, config
from modware.errors import SetupError
from modware.identity.directory import read_enrollment
from modware.learning import proposal, stored


@click.command()
@common.config_file
@common.keys
def learn(file: Path | None, keys: Path | None) -> None:
    """Print, as a rules file, what a server with `learn = true` has allowed so far.

    Read it, and then give it to `keyserver apply FILE --server NAME`.
    """
    keys = keys or (file and config.keys_of(file))
    if keys is None:
        raise click.UsageError("give --keys KEYS, or --config FILE")
    enrollment = read_enrollment(keys)
    if enrollment.role != "server":
        raise SetupError("wrong_role", f"{keys} is a client's; give the keys of a server")
    if not stored.path_in(keys).exists():
        raise SetupError(
            "nothing_learnt",
            f"{enrollment.name} has learnt nothing; put learn = true in its file, reload it, and "
            "let the masters work",
        )
    learnt = stored.load(keys)
    click.echo(proposal.rules_file(enrollment.name, learnt))
    for text in proposal.shortcomings(learnt):
        click.echo(f"Warning: {text}.", err=True)
