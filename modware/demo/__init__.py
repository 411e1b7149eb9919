"""`modware demo`: the three services and a small PLC on one machine."""
