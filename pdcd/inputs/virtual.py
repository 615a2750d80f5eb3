"""A stream that pdcd computes itself. Outputs take it like an input, but only if they ask for it."""

from c37118 import Config
from pdcd.alignment.input_timing import InputTiming
from pdcd.model.pmu import InputDescription


class VirtualInput:
    """The frames of some application's results. It has no connection, and never changes its layout."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.description = InputDescription("virtual", config.id, config)
        self.timing = InputTiming(is_ordered=True, is_derived=True)

    def __str__(self) -> str:
        return f"virtual PMU {self.config.id}"
