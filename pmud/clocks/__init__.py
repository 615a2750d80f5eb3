"""Clocks say how good the time is; the time base ties sample numbers to it."""
