"""Made-up PMUs that send in real time what a test tells them to."""

import contextlib
import threading
import time

from tests.support import pdc, wire


@contextlib.contextmanager
def steered(count, phasors=1):
    """Yields the devices. Each sends with its `values`, the options of `wire.data`; with None, nothing."""
    with contextlib.ExitStack() as stack:
        devices = [stack.enter_context(wire.Device(wire.cfg2(id, phasors))) for id in range(1, count + 1)]
        for device in devices:
            device.values = {"phasors": ((230.0, 0.5),) * phasors}
        stop = threading.Event()

        def send():
            slot = pdc.now_slot()
            while not stop.wait(max(0, (slot := slot + 1) / 50 - time.time())):
                for id, device in enumerate(devices, 1):
                    with contextlib.suppress(OSError, ValueError):
                        if device.is_on.is_set() and (values := device.values) is not None:
                            device.send(wire.data(id, slot, **values))

        (thread := threading.Thread(target=send)).start()
        stack.callback(thread.join)
        stack.callback(stop.set)
        yield devices
