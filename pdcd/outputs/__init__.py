"""From aligned slots to each output's stream."""
