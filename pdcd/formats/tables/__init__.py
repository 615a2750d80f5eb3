"""CSV tables of phasors, as pdcd and other programs save them."""
