"""What proxies report of their health."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "reports",
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("lane", sa.Text(), primary_key=True),
        sa.Column("received", sa.Double(), nullable=False),
        sa.Column("report", sa.Text(), nullable=False),
    )
