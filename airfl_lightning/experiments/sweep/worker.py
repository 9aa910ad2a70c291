"""A local worker: it imports once, then runs each trial that arrives on the socket whose number it is given."""

import contextlib
import gc
import importlib
import queue
import signal
import sys
import threading
from multiprocessing.connection import Connection
from pathlib import Path

from airfl_lightning.experiments.sweep.attempt import as_a_lone_process, attempt, listen_from_now_on


def serve(connection: Connection) -> None:
    stop = listen_from_now_on()
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a closed terminal ends the sweep, and so the connection
    inbox: queue.SimpleQueue[tuple[list[str], Path] | None] = queue.SimpleQueue()

    def listen() -> None:
        # The connection also ends when the sweep is killed, so no worker trains on as an orphan.
        with contextlib.suppress(EOFError, OSError):
            while (message := connection.recv()) is not None:
                inbox.put(message)
        stop.note(signal.SIGTERM)
        inbox.put(None)

    threading.Thread(target=listen, daemon=True).start()
    with as_a_lone_process():
        importlib.import_module("airfl_lightning.runs.fit")
    gc.freeze()  # else the collection after each trial walks through all of torch, and doubles a short trial
    while message := inbox.get():
        status = attempt(*message, stop)
        with contextlib.suppress(OSError):
            connection.send(status)
    gc.unfreeze()  # else torch's compiler reports its frozen objects as leaks when Python exits


if __name__ == "__main__":
    serve(Connection(int(sys.argv[1])))
