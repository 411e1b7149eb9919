import psutil

from keyserver.fleet.directory import DataDirectory
from keyserver.replica.watcher import DatabaseWatcher
from modware.runtime.events import Events


def test_reading_and_writing_at_once_needs_no_further_descriptor(local):
    local.init()
    watcher = DatabaseWatcher(DataDirectory(local.directory), Events(), lambda _: None)

    def database_files():
        files = psutil.Process().open_files()
        return sum(file.path.startswith(str(local.directory)) for file in files)

    before = database_files()
    with watcher.data_dir.store.write(), watcher.data_dir.store.read() as db:
        db.exec_driver_sql("SELECT * FROM state").all()
        assert database_files() == before
    watcher.close()
