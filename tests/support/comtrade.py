"""Small COMTRADE records of a known signal."""

import numpy as np

_TYPES = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}


def signal(time):
    """In raw counts: 50.5 Hz, with phases 0 and -1 rad."""
    return np.round(20_000 * np.cos(2 * np.pi * 50.5 * time - np.array([[0], [1]])))


def cfg_text(rates, data_type="ASCII", year=1999, start="13/02/2020,10:00:00.000000", tail=""):
    lines = [f"Sub,Relay,{year}", "3,2A,1D", "1,VA,A,,kV,0.01,0,0,-32767,32767,1,1,P"]
    lines += ["2,IA,A,,A,0.001,0,0,-32767,32767,400,5,S", "1,Trip,,,0", "50"]
    lines += [str(len(rates) if rates[0][0] else 0), *(f"{rate},{last}" for rate, last in rates)]
    return "\n".join([*lines, start, start, data_type, "1", tail])


def dat_bytes(time, data_type="ASCII"):
    numbers, stamps, raw = np.arange(1, len(time) + 1), np.round(time * 1e6), signal(time)
    if data_type == "ASCII":
        rows = np.column_stack([numbers, stamps, *raw, np.zeros(len(time))]).astype(int)
        return "".join(",".join(map(str, row)) + "\n" for row in rows).encode()
    rows = np.zeros(len(time), [("n", "<u4"), ("t", "<u4"), ("a", _TYPES[data_type], 2), ("d", "<u2")])
    rows["n"], rows["t"], rows["a"] = numbers, stamps, raw.T
    return rows.tobytes()


def write(folder, time=None, rates=((2000, 1000),), data_type="ASCII", **options):
    time = np.arange(1000) / 2000 if time is None else time
    (folder / "record.cfg").write_text(cfg_text(rates, data_type, **options))
    (folder / "record.dat").write_bytes(dat_bytes(time, data_type))
    return folder / "record.cfg"
