"""State estimation, and the planning of measurements. Values are per unit and radians.

The *state* is the complex voltage of every bus. The files, from the bottom up:

- network.py is the model, and networks/ reads it from files. measurements.py and scada.py describe SCADA.
- least_squares.py and bad_data.py are the numerics that the estimators share.
- linear.py (phasors), wls.py (SCADA), hybrid.py (both) and feeder.py (phasors and loads) are the estimators.
- mapping.py places the settings' channels in the network, and wiring.py finds them in a table.
- tracker.py keeps the chosen estimator up to date, and application.py joins it to pdcd.
- placement.py, sensitivity.py and simulation.py serve the planning commands.
"""
