"""Files that other programs read and write: CSV, JSON Lines, Parquet, COMTRADE and captures."""
