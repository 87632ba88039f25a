"""Alembic's entry point. The service migrates on start, over a connection that it hands in."""

from alembic import context

from service.jobs.formats import VERSION_TABLE

context.configure(
    connection=context.config.attributes["connection"], transactional_ddl=True, version_table=VERSION_TABLE
)
with context.begin_transaction():
    context.run_migrations()
