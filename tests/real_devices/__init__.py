"""Rules against real devices: whatever a narrow rule lets through, nothing outside it may change.

The devices are libmodbus and pymodbus, and their own memory is the judge. Nothing here builds a
frame or decides what is allowed with Modware's code, which would share Modware's mistakes.
"""
