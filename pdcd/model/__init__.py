"""What every layer speaks of: signals, tables of their values, quality, and the interfaces between parts."""
