"""Where samples come from. A source knows nothing of phasors."""
