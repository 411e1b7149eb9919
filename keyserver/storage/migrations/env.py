from alembic import context

from keyserver.storage.versions import APPLIED

connection = context.config.attributes["connection"]
context.configure(connection=connection, transactional_ddl=True, version_table=APPLIED)
context.run_migrations()
