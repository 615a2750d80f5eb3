"""State estimation, and the planning of measurements. Values are per unit and radians."""
