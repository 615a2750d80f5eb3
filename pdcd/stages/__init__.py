"""The steps that a table of values goes through between alignment and an output. No I/O."""
