"""Runs a proxy for which hours pass in seconds: `hurried.py AGE DRIFT python -m modware ...`.

After SIGUSR2 it rekeys at AGE seconds in place of an hour. It allows for clocks that drift apart
by DRIFT, so a larger one makes a short quiet age its estimate of a clock as a long quiet would.
"""

import runpy
import signal
import sys

from modware.protocol import limits

age, drift, _python, _m, *sys.argv = sys.argv[1:]
limits.CLOCK_DRIFT = float(drift)
signal.signal(signal.SIGUSR2, lambda *_: setattr(limits, "SESSION_AGE", float(age)))
runpy.run_module(sys.argv[0], run_name="__main__")
