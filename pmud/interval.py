"""The setting that says when a simulated outage or oscillation happens."""

from typing import Annotated

from pydantic import Field

from synchrod.settings import Section


class PeriodicInterval(Section):
    """An interval that starts `at` seconds after the full hour, lasts `duration`, and repeats `every`.

    All three are in seconds. They count from the hour, so that separate processes agree.
    """

    at: Annotated[float, Field(ge=0)] = 0.0
    duration: Annotated[float, Field(gt=0)] = 10.0
    every: Annotated[float, Field(gt=0, le=3600)] = 60.0
