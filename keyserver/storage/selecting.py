"""Reading the rows of some proxies, or of all."""

from collections.abc import Collection, Iterator
from typing import Any

import sqlalchemy as sa

Names = Collection[str] | None
"""None stands for all."""

_AT_ONCE = 500  # an older SQLite takes 999 parameters


def named(
    db: sa.Connection, query: sa.Select[Any], column: sa.ColumnElement[Any], names: Names
) -> Iterator[Any]:
    """The query's order holds among the rows of one name."""
    if names is None:
        yield from db.execute(query)
        return
    listed = list(names)
    for at in range(0, len(listed), _AT_ONCE):
        yield from db.execute(query.where(column.in_(listed[at : at + _AT_ONCE])))
