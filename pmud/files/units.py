"""Units as recorders write them."""

import re

_PREFIXES = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "m": 1e-3, "u": 1e-6, "µ": 1e-6}
_PREFIXES |= {"\u043a": 1e3, "\u041a": 1e3, "\u043c": 1e-3}  # Cyrillic, like the last spelling of each unit
_UNIT = re.compile(f"([{''.join(_PREFIXES)}]?)(?i:(v|volts?|\u0432)|(a|amps?|amperes?|\u0430))")


def read_unit(unit: str) -> tuple[bool, float]:
    """Return whether the unit is one of current, and its factor to V or A. Other units have the factor 1."""
    parts = _UNIT.fullmatch(unit.strip())
    if parts is None:
        return False, 1.0
    prefix, _, amperes = parts.groups()
    return bool(amperes), _PREFIXES[prefix]
