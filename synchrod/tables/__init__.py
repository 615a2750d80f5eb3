"""Tables as text: the one reader of their cells, dates and zones, and how we spell our own.

| Module        | Job                                                        |
|---------------|------------------------------------------------------------|
| `rows`        | A file's bytes as rows of cells                            |
| `numbers`     | How a number may be spelled                                |
| `moments`     | How a date and a time of day may be spelled                |
| `zones`       | Where a table may state its time zone                      |
| `delimited`   | Finds the separator, the head and the values of a table    |
| `row_times`   | Each row's time, from a given column                       |
| `time_column` | Finds the time column of a table of phasors or readings    |
| `grid`        | The reporting rate that a table's times lie on             |
| `cells`       | How the cells of our own results are spelled               |
"""
