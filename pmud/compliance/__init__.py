"""The tests of IEC/IEEE 60255-118-1, run through the daemon's pipeline against closed-form truths.

`limits` says what the standard asks of a class. `plan` turns that into tests, each made of `signals` whose
true phasor is known at every instant. The `rig` feeds a signal to the pipeline and measures the errors. A
test gives a `Check` for each quantity: its worst value beside its limit. `bench` runs the tests, and the
report modules print the checks.
"""
