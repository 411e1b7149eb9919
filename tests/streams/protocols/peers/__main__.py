"""python -m tests.streams.protocols.peers PROTOCOL server|client HOST PORT VALUE

A protocol's module has `serve(host, port, reading, commanded)`, which never returns and calls
`commanded` with each setpoint, and `operate(host, port, setpoint)`, which returns what it saw.
"""

import importlib
import json
import os
import sys
import traceback


def report(**fields):
    os.write(sys.stdout.fileno(), f"\n{json.dumps(fields)}\n".encode())


def main(protocol, role, host, port, value):
    module = importlib.import_module(f"{__package__}.{protocol}")
    if role == "server":
        module.serve(host, int(port), int(value), lambda setpoint: report(commanded=setpoint))
    else:
        report(**module.operate(host, int(port), int(value)))


# os._exit, because some of the libraries crash or hang when the interpreter shuts down.
try:
    main(*sys.argv[1:])
except Exception:
    traceback.print_exc()
    os._exit(1)
os._exit(0)
