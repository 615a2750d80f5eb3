"""Posting findings to a server that may fail."""

import asyncio
import logging

import pytest

from pdcd.applications import webhook
from pdcd.settings.applications import AnalyticsSettings
from tests.support import wire
from tests.support.processes import PATIENCE, command
from tests.support.receiver import HANG, HANG_UP, Receiver


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(webhook, "_FIRST_PAUSE", 0.01)
    monkeypatch.setattr(webhook, "_CLOSING_PATIENCE", 0.01)


def posting(url, count):
    hook = webhook.Webhook()
    hook.follow(AnalyticsSettings(webhook=url))
    for number in range(count):
        hook.add({"number": number})
    return hook


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


def numbers(receiver):
    return [finding["number"] for finding in receiver.taken]


async def test_findings_arrive_once_and_in_order_through_failures(caplog):
    caplog.set_level(logging.INFO)
    with Receiver(200, 500, HANG_UP, 404, 307, 429) as receiver:
        hook = posting(receiver.origin.replace("//", "//me:secret@") + "/secret?key=secret", 4)
        await until(lambda: not hook.status()["queued"])
        await hook.close()
    assert numbers(receiver) == [0, 1, 2, 3]
    assert {(path, head["Content-Type"], head["Authorization"]) for path, head in receiver.requests} == {
        ("/secret?key=secret", "application/json", "Basic bWU6c2VjcmV0")
    }
    counts = {"sent": 4, "queued": 0, "dropped": 0, "failures": 5}
    assert hook.status() == {"url": receiver.origin, "ok": True, "problem": ""} | counts
    assert caplog.messages == [
        f"applications: the webhook {receiver.origin} fails: it answers 500",
        f"applications: the webhook {receiver.origin} takes findings again",
    ]


async def test_a_finding_that_is_refused_does_not_hold_up_the_rest():
    with Receiver(400, 400, 400) as receiver:
        hook = posting(receiver.origin, 2)
        await until(lambda: not hook.status()["queued"])
        await hook.close()
    assert (numbers(receiver), hook.status()["dropped"]) == ([1], 1)


async def test_a_server_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr(webhook, "_TIMEOUT", 0.05)
    with Receiver(usual=HANG) as receiver:
        hook = posting(receiver.origin, 2)
        await until(lambda: hook.problem)
        assert hook.problem.endswith("does not answer within 0.05 s")
        await hook.close()
    assert hook.status()["dropped"] == 2


async def test_the_oldest_go_from_a_full_queue_and_the_rest_follow_a_new_url(monkeypatch):
    monkeypatch.setattr(webhook, "_MOST_QUEUED", 3)
    hook = posting(f"http://127.0.0.1:{wire.free_port()}/secret", 10)
    await until(lambda: hook.status()["failures"])
    assert hook.problem.endswith("Connection refused; its queue is full, and the oldest findings are dropped")
    with Receiver() as receiver:
        hook.follow(AnalyticsSettings(webhook=receiver.origin))
        await until(lambda: not hook.problem)
        await hook.close()
    assert (numbers(receiver), hook.status()["dropped"]) == ([7, 8, 9], 7)


@pytest.mark.parametrize(
    ("url", "status"),
    [
        ("https://me:secret@127.0.0.1:9/secret?secret#secret", 0),
        ("ftp://127.0.0.1/secret", 2),
        ("127.0.0.1:9/secret", 2),
        ("http://me:secret/@127.0.0.1/", 2),
        ("http://127.0.0.1/a secret", 2),
        (["http://127.0.0.1/secret"], 2),
    ],
)
def test_check_shows_no_secret(url, status, tmp_path):
    (path := tmp_path / "s.toml").write_text(f"[[input]]\nurl = 1\nid = 1\n[analytics]\nwebhook = {url!r}\n")
    done = command("pdcd", "check", "-c", path)
    said = (done.stdout + done.stderr).replace(str(tmp_path), "")
    assert (done.returncode, "webhook" in said, "secret" in said) == (status, True, False)
