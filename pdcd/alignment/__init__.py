"""Sorts the inputs' frames into time slots, and decides when each slot leaves. No I/O."""
