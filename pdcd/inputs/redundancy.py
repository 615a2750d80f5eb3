"""Compares what the redundant paths of one input bring."""

from dataclasses import replace

from c37118 import Config, Stat
from c37118.envelope import HEAD_SIZE

_FLAWED = (Stat.VALIDITY | Stat.MODIFIED) >> 8


def flaws(frame: bytes, config: Config) -> int:
    """0 for a good frame. An absent block counts most, then one in error, then a modified one."""
    offset, total = HEAD_SIZE, 0
    for pmu in config.pmus:
        total += frame[offset] & _FLAWED
        offset += pmu.block_size
    return total


def same_meaning(one: Config, other: Config | None) -> bool:
    """Whether a data frame reads the same under both, as under a device's CFG-2 and its CFG-3."""
    return one is other or (other is not None and _essence(one) == _essence(other))


def _short(name: str) -> bytes:
    return name.encode()[:16].decode(errors="ignore").strip().encode()


def _essence(config: Config) -> object:
    return replace(config, pmus=()), [
        (
            (pmu.id, pmu.format, pmu.nominal),
            [(_short(p.name), p.is_current, f"{p.scale:.5g}", p.angle_offset) for p in pmu.phasors],
            [(_short(analog.name), analog.scale, analog.offset) for analog in pmu.analogs],
            [[_short(name) for name in word.names] for word in pmu.digitals],
        )
        for pmu in config.pmus
    ]
