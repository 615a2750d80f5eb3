"""Clocks, which say how good the time is, and the time base, which ties sample numbers to that time.

Throughout this package, to "name" a second is to say which UTC second a PPS pulse begins.
"""
