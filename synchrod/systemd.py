"""Telling systemd that the daemon is ready, alive or stopping. Without NOTIFY_SOCKET it does nothing."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Callable

_LONGEST_INTERVAL = 5.0  # s


def notify(*lines: str) -> None:
    """Send lines such as "READY=1" to systemd. It never blocks, and never fails."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # a name in the abstract namespace
        address = "\0" + address[1:]
    text = "\n".join(line.replace("\n", " ") for line in lines)
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.setblocking(False)
        link.sendto(text.encode(errors="replace"), address)


async def keep_informed(
    why_not_ready: Callable[[], str], is_alive: Callable[[], bool] = lambda: True
) -> None:
    """Tell systemd that the daemon is ready, and then keep sending its status and signs of life.

    Ready means listening. A missing device or input shows in the status, and is no reason for a restart.
    """
    notify("READY=1")
    period_us = os.environ.get("WATCHDOG_USEC", "")
    interval = _LONGEST_INTERVAL
    if period_us.isdecimal() and int(period_us):
        interval = min(interval, int(period_us) / 3e6)  # three signs of life in each period
    while "NOTIFY_SOCKET" in os.environ:
        lines = [f"STATUS={why_not_ready() or 'delivering'}"]
        if is_alive():
            lines.append("WATCHDOG=1")
        notify(*lines)
        await asyncio.sleep(interval)
