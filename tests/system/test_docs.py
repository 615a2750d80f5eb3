"""The reference pages name everything that the code has."""

import re
import typing
from pathlib import Path

import c37118
from pdcd import metrics as pdcd_metrics
from pdcd.settings import Settings as PdcdSettings
from pmud import metrics as pmud_metrics
from pmud.clocks.settings import CLOCK_KINDS
from pmud.settings import Settings as PmudSettings
from pmud.sources.registry import SOURCE_KINDS
from synchrod.settings import Section

DOCS = Path(__file__).parents[2] / "docs"


def code_words(*pages):
    text = "".join((DOCS / page).read_text() for page in pages)
    return set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", text))))


def keys(annotation):
    if isinstance(annotation, type) and issubclass(annotation, Section):
        for name, field in annotation.model_fields.items():
            yield name
            yield from keys(field.annotation)
    for argument in typing.get_args(annotation):
        yield from keys(argument)


def test_every_setting():
    found = {
        key
        for model in (PmudSettings, PdcdSettings, *SOURCE_KINDS.values(), *CLOCK_KINDS.values())
        for key in keys(model)
    }
    assert {"wait_ms", "rocof"} < found
    assert found - code_words("settings.md") == set()


def test_every_metric():
    found = {metric.name for group in pmud_metrics.GROUPS + pdcd_metrics.GROUPS for metric in group.metrics}
    documented = {word for word in code_words("metrics.md") if word.startswith(("pmud_", "pdcd_"))}
    assert documented == found | {"pmud_build_info", "pdcd_build_info"}


def test_every_public_name():
    assert set(c37118.__all__) - set(re.findall(r"\w+", (DOCS / "library.md").read_text())) == set()
