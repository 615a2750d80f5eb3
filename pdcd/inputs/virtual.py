"""A stream that pdcd computes itself. Outputs take it like an input, but only if they ask for it."""

from c37118 import Config
from pdcd.alignment.slots import InputTiming
from pdcd.settings import InputSettings


class VirtualInput:
    def __init__(self, config: Config) -> None:
        self.config: Config | None = config
        self.timing = InputTiming()
        self.timing.is_derived = self.timing.is_ordered = True
        self.settings = InputSettings.model_construct(url=("virtual",), id=config.id)

    def __str__(self) -> str:
        return f"virtual PMU {self.settings.id}"
