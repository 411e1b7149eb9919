"""Link times, dialling out and further addresses."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "links",
        sa.Column("name", sa.Text(), primary_key=True),
        sa.Column("heartbeat", sa.Double(), nullable=False),
        sa.Column("patience", sa.Double(), nullable=False),
        sa.Column("dial_out", sa.Boolean(), nullable=False),
        sa.Column("more_addresses", sa.Text(), nullable=False),
    )
    op.create_table("outdated", sa.Column("name", sa.Text(), primary_key=True))
