"""Nothing that was released has gone. Lines are added to `surface.txt` at a release, and never removed."""

from pathlib import Path

import pytest

from tests.released import surface

RELEASED = Path(__file__).with_name("surface.txt").read_text().splitlines()


def lost(kind, today):
    promised = {line for line in RELEASED if line.startswith(f"{kind} ")}
    assert len(promised) > 50
    return sorted(promised - set(today))


@pytest.mark.parametrize(
    ("kind", "lister"),
    [
        ("command", surface.commands),
        ("setting", surface.settings_keys),
        ("metric", surface.metrics),
        ("python", surface.python_names),
    ],
)
def test_every_released_name_is_still_there(kind, lister):
    assert lost(kind, lister()) == []


def test_every_released_key_of_the_status_is_still_there(tmp_path):
    assert lost("status", surface.status_keys(tmp_path)) == []
