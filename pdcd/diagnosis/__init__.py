"""Finds what is doubtful in the values that the PMUs mark as good. It has no I/O."""
