"""Which scale an integer phasor has when CFG-2 and CFG-3 disagree.

Both frames give the volts or amperes of one count. CFG-3's figure is finer and has a wider range, so it
normally wins. But openPDC leaves that field at 1.0 for every phasor, and puts the true scale in CFG-2 only.
So a CFG-3 in which no integer phasor has a scale other than 1.0 (or 0) *lacks scales*, and takes them from
the CFG-2 of the same stream. A device whose scales truly are 1.0 says so in CFG-2 too, and nothing changes.
"""

from dataclasses import replace

from c37118.config import Config, Format, PhasorChannel, PmuConfig

_BLANK_SCALES = {0.0, 1.0}


def integer_scales(config: Config) -> set[float]:
    """Return the different scales of the stream's integer phasors, in V or A per count."""
    integer_pmus = [pmu for pmu in config.pmus if not pmu.format & Format.FLOAT_PHASORS]
    return {phasor.scale for pmu in integer_pmus for phasor in pmu.phasors}


def lacks_scales(cfg3: Config) -> bool:
    """Return whether the stream has integer phasors, and the scale of each may be a mere placeholder."""
    scales = integer_scales(cfg3)
    return bool(scales) and scales <= _BLANK_SCALES


def have_same_outline(cfg2: Config, cfg3: Config) -> bool:
    """Return whether two kinds of frame describe the same stream, as far as both can tell."""

    def outline(config: Config) -> object:
        blocks = [
            (p.id, p.format, p.nominal, p.change_count, len(p.phasors), len(p.analogs), len(p.digitals))
            for p in config.pmus
        ]
        return config.rate, config.time_base, blocks

    return outline(cfg2) == outline(cfg3)


def completed(cfg3: Config, cfg2: Config) -> Config:
    """Return the CFG-3 with the CFG-2's integer scales if it lacks its own, and else as it is."""
    if not lacks_scales(cfg3) or not have_same_outline(cfg2, cfg3):
        return cfg3
    return replace(cfg3, pmus=list(map(_completed_block, cfg3.pmus, cfg2.pmus)))


def _completed_block(cfg3: PmuConfig, cfg2: PmuConfig) -> PmuConfig:
    if cfg3.format & Format.FLOAT_PHASORS:
        return cfg3
    return replace(cfg3, phasors=list(map(_completed_phasor, cfg3.phasors, cfg2.phasors)))


def _completed_phasor(cfg3: PhasorChannel, cfg2: PhasorChannel) -> PhasorChannel:
    if cfg2.scale == 0:  # CFG-2 was left blank
        return cfg3
    return replace(cfg3, scale=cfg2.scale)
