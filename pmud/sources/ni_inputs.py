"""Asks NI-DAQmx how each input of a task is really sampled.

A multiplexed device has one converter, which takes its inputs in turn at the "convert rate". The driver
chooses that rate: the converter's fastest, with up to 10 µs added for settling. Each module of a chassis has
its own. A delta-sigma device samples its inputs together, but behind a filter that delays them by dozens of
samples. The driver raises an error for any property that a device does not have.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class NiInput(NamedTuple):
    """What the driver says of one input. None means that it does not say."""

    after_first: float | None  # s after its device's first input at which it is converted
    filter_delay: float  # s
    span: tuple[float, float] | None  # volts
    is_ac_coupled: bool
    is_simulated: bool


def ask_inputs(nidaqmx: Any, task: Any, names: Sequence[str], channels: Sequence[Any]) -> list[NiInput]:
    """Return what is known of each channel of a task whose sample clock has been set."""

    def ask(getter: Callable[..., Any], *arguments: object) -> Any:
        try:
            return getter(*arguments)
        except (nidaqmx.errors.DaqError, AttributeError, TypeError):  # or a package too old to ask it
            return None

    def number(owner: object, name: str) -> float | None:
        value = ask(getattr, owner, name)
        return value if isinstance(value, int | float) else None

    devices = {device.name.casefold(): device for device in ask(lambda: list(task.devices)) or ()}
    owners = [name.strip("/").partition("/")[0] for name in names]
    keys = [owner.casefold() for owner in owners]
    inputs = []
    for row, channel in enumerate(channels):
        device = devices.get(keys[row])
        place = keys[:row].count(keys[row])
        after_first: float | None = 0.0
        if place and not number(device, "ai_simultaneous_sampling_supported"):
            timing = task.timing if len(set(keys)) == 1 else ask(lambda name: task.timing[name], owners[row])
            convert_rate = number(timing, "ai_conv_rate")
            after_first = place / convert_rate if convert_rate else None
        delay = 0.0
        if not number(channel, "ai_remove_filter_delay"):
            delay = number(channel, "ai_filter_delay") or 0.0
        if delay and channel.ai_filter_delay_units != nidaqmx.constants.DigitalWidthUnits.SECONDS:
            delay /= task.timing.samp_clk_rate
        low, high = number(channel, "ai_min"), number(channel, "ai_max")
        span = None if low is None or high is None else (low, high)
        is_ac_coupled = ask(getattr, channel, "ai_coupling") == nidaqmx.constants.Coupling.AC
        inputs.append(NiInput(after_first, delay, span, is_ac_coupled, bool(number(device, "is_simulated"))))
    return inputs
