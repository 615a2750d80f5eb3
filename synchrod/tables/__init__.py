"""Tables as text: the one reader of their cells, dates and zones, and how we spell our own."""
