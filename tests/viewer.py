"""The viewer, served on loopback for a test."""

import threading
from contextlib import contextmanager

from mzloom.view.server import make_server


@contextmanager
def serving(result):
    with make_server(result, 0) as server:
        thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01})
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
