import psutil

from keyserver.fleet.directory import Home
from keyserver.replica.watcher import View
from modware.runtime.events import Events


def test_reading_and_writing_at_once_needs_no_further_descriptor(local):
    local.init()
    view = View(Home(local.directory), Events(), lambda: None)

    def database_files():
        files = psutil.Process().open_files()
        return sum(file.path.startswith(str(local.directory)) for file in files)

    before = database_files()
    with view.home.store.write(), view.home.store.read() as db:
        db.exec_driver_sql("SELECT * FROM state").all()
        assert database_files() == before
    view.close()
