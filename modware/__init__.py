"""Modware secures Modbus without touching the equipment.

The public surface is the commands, the configuration keys, the stored formats and the wire
protocol. The Python modules are internal.
"""

__version__ = "0.2.0"
__all__ = ["__version__"]
