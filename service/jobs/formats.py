"""Which format a store has, and bringing it up to this release's."""

from functools import cache

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory

VERSION_TABLE = "mcpricer_format"


class NewerFormatError(Exception):
    pass


def _config(connection: sa.Connection | None = None) -> Config:
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "service.jobs:migrations")
    return config


@cache
def _known() -> list[str]:
    """The newest first."""
    return [script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()]


def _recorded(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table(VERSION_TABLE):
        return None
    found = connection.execute(sa.text(f"SELECT version_num FROM {VERSION_TABLE}")).scalar()
    if found is not None and found not in _known():
        cause = f"The job store has format {found}, from a later release, and this one knows up to {_known()[0]}."
        raise NewerFormatError(f"{cause} Upgrade this replica.")
    return found


def is_current(connection: sa.Connection) -> bool:
    return _recorded(connection) == _known()[0]


def upgrade(connection: sa.Connection) -> None:
    # Format 1 kept its number in Alembic's own table, which may be another application's. Its tables tell instead.
    if _recorded(connection) is None and all(map(sa.inspect(connection).has_table, ("jobs", "contents", "probe"))):
        command.stamp(_config(connection), "1")
    command.upgrade(_config(connection), "head")
