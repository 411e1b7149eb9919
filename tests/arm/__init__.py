"""`make test-arm`: the demo and the protocol's vectors on an emulated 64-bit ARM processor."""
