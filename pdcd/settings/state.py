"""The [state] table of pdcd's settings file. docs/settings.md explains each key."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from synchrod.settings import AnyCase, LocalPath, Section, StreamId, Text

_MOST_ENTRIES = 50_000
Percent = Annotated[float, Field(gt=0, le=1000)]
Channel = Annotated[Text, Field(min_length=1, max_length=300)]


def _file_or_case(text: str, info: ValidationInfo) -> str:
    """Return a file's path from the settings file's folder, or the name of a pandapower case as it is."""
    settings_path: Path = (info.context or {}).get("path", Path())
    path = settings_path.parent / os.path.expanduser(text)
    is_file = path.suffix or os.sep in text or path.is_file()
    return str(path) if is_file else text


class _AtBus(Section):
    """A channel at a bus. `to` or `branch` picks one of the branches that meet there."""

    channel: Channel
    bus: int
    to: int | None = None
    branch: Text | None = None


class PhasorSettings(_AtBus):
    """[[state.phasor]]: a bus's voltage, its injected current, or its current into a branch."""

    injection: bool = False
    reversed: bool = False
    tve_percent: Percent | None = None

    @property
    def is_current(self) -> bool:
        """Whether the entry names a branch or an injection; otherwise it is the bus's voltage."""
        return self.injection or self.to is not None or self.branch is not None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.injection and (self.to is not None or self.branch):
            raise ValueError("an injection takes neither to nor branch")
        return self


class BreakerSettings(_AtBus):
    """[[state.breaker]]: a digital bit that says whether a branch is closed at a bus."""

    closed_is: Literal[0, 1] = 1


class StateSettings(Section):
    """[state]: the network, the method, and where each channel lies in the network."""

    network: Annotated[Text, Field(min_length=1), AfterValidator(_file_or_case)]
    method: Annotated[Literal["linear", "hybrid", "wls", "bayesian"], AnyCase] = "linear"
    phasor: Annotated[tuple[PhasorSettings, ...], Field(max_length=_MOST_ENTRIES)] = ()
    breaker: Annotated[tuple[BreakerSettings, ...], Field(max_length=_MOST_ENTRIES)] = ()
    virtual_id: StreamId | None = None
    buses: Annotated[tuple[int, ...], Field(min_length=1)] | None = None
    default_kv: Annotated[float, Field(gt=0)] | None = None
    tve_percent: Percent = 1.0
    current_floor_a: Annotated[float, Field(gt=0)] = 20.0
    confidence: Annotated[float, Field(ge=0.5, le=0.999999)] = 0.99
    residual_limit: Annotated[float, Field(ge=2)] = 6.0
    scada: LocalPath | None = None
    scada_period_s: Annotated[float, Field(gt=0)] = 10.0
    weights: Annotated[Literal["covariance", "paper"], AnyCase] = "covariance"
    pmu_weight: Annotated[float, Field(gt=0, le=1e6)] = 5.0
    load_error_percent: Percent = 50.0

    @model_validator(mode="after")
    def _check_method(self) -> Self:
        if self.method in ("hybrid", "wls") and not self.scada:
            raise ValueError(f'method = "{self.method}" needs scada, the file of its snapshots')
        if self.method == "linear" and self.scada:
            raise ValueError('scada is for method = "hybrid", "wls" or "bayesian"')
        if self.method != "wls" and not self.phasor:
            raise ValueError("there is no [[state.phasor]]; each maps a channel to a bus or branch")
        return self
