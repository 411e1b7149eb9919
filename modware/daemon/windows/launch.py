"""What Windows starts: python -I -S launch.py SITE_DIRECTORIES LOG PROGRAM ARGUMENTS...

Installed services hold that line, so this file's place and its arguments must stay as they are.

The process that Windows starts must itself be the service. A venv's python.exe and modware.exe only
start a child, and pywin32's pythonservice.exe does not know of venvs. So the real interpreter runs
this file, which adds the venv's packages.
"""

import os
import site
import sys

if __name__ == "__main__" and sys.platform == "win32":
    directories, log, *command = sys.argv[1:]
    for directory in directories.split(os.pathsep):
        site.addsitedir(directory)

    from modware.daemon.windows import host

    host.main(log, command)
