"""The reference pages name everything that the code has."""

import re
import typing
from pathlib import Path

import pytest
from typer.main import get_command

import c37118
import pdcd.cli
import pmud.cli
from pdcd.monitoring import metrics as pdcd_metrics
from pdcd.protocols.registry import PROTOCOLS
from pdcd.protocols.registry import SettingsFile as PdcdSettings
from pmud import metrics as pmud_metrics
from pmud.clocks.settings import CLOCK_KINDS
from pmud.settings import Settings as PmudSettings
from pmud.source_kinds import SOURCE_KINDS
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
    streams = [
        model for protocol in PROTOCOLS for model in (protocol.input_settings, protocol.output_settings)
    ]
    found = {
        key
        for model in (PmudSettings, PdcdSettings, *streams, *SOURCE_KINDS.values(), *CLOCK_KINDS.values())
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


@pytest.mark.parametrize("app", [pmud.cli.app, pdcd.cli.app])
def test_every_command_and_option(app):
    program = get_command(app)
    found = {
        name: [option for parameter in command.params for option in parameter.opts if option.startswith("--")]
        for name, command in program.commands.items()
    }
    rows = re.findall(rf"^\| `{program.name} (\w+).*\|(.*)\|$", (DOCS / "commands.md").read_text(), re.M)
    documented = {name: re.findall(r"--[\w-]+", options) for name, options in rows}
    assert documented == found


def test_every_link_leads_somewhere_and_every_page_is_in_the_readme():
    readme, reached = DOCS.parent / "README.md", set()
    for page in (readme, *DOCS.glob("*.md")):
        for name, anchor in re.findall(r"]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = (page.parent / name).resolve() if name else page
            reached |= {target} if page == readme else set()
            assert target.exists(), (page, name)
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M) if anchor else [""]
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles], (
                page
            )
    assert set(DOCS.glob("*.md")) <= reached
