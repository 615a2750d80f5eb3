"""The archive of every input frame. Its format is described in docs/archive.md.

An archive is a folder of *segments*. A segment is a file of *blocks*, each with its own checksum. A block of
frames holds *runs*: the frames of one *stream*, back to back. A stream is one input under one configuration.

- The format: `blocks`, `runs`, `streams` and `segments`.
- Writing: `recorder` takes the frames and `writer` appends them. `upkeep` has old segments packed or deleted.
- Reading: `index` finds the segments, `run_reader` reads their runs, `placing` puts the frames into rows,
  and `reader` joins these steps. `arrivals` tells from the order of the frames when a recording ran.
"""
