"""Runs on a lab host: an RTU master on /dev/ttyLAB, which keeps its last reply in /root/reply."""

import os
import select
import shutil
import tty
from pathlib import Path

if __name__ == "__main__":
    bus, port = os.openpty()
    tty.setraw(port)
    shutil.chown(os.ttyname(port), "root", "dialout")
    os.chmod(os.ttyname(port), 0o660)
    os.symlink(os.ttyname(port), "/dev/ttyLAB")
    while True:
        os.write(bus, bytes.fromhex("01 03 0000 0001 840a"))
        while select.select([bus], [], [], 1)[0]:
            Path("/root/reply").write_text(os.read(bus, 256).hex())
