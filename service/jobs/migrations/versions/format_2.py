"""Store format 2: the same tables, with the format's number in `mcpricer_format`.

A store of format 1 keeps its `alembic_version`, which replicas of that release read during a rolling upgrade.
"""

revision = "2"
down_revision = "1"


def upgrade() -> None:
    """Alembic itself makes the new table."""
