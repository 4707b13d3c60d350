"""A line on a terminal that shows that long work is going on."""

import contextlib
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

_DELAY, _PERIOD = 1.0, 0.25  # seconds


@contextlib.contextmanager
def shown(what: str) -> Iterator[None]:
    """Show the time so far.

    A thread does the drawing, since compiled code does not come back to Python until it ends.
    """
    style = {"bar_format": "{desc} [{elapsed}]", "leave": False, "delay": _DELAY}
    style |= {"ncols": 79, "nrows": 24, "miniters": 0}  # some terminals give no size
    bar, done = tqdm(desc=what, disable=None, file=sys.stderr, **style), threading.Event()

    def draw() -> None:
        while not done.wait(_PERIOD):
            bar.update(0)

    thread = threading.Thread(target=draw, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        bar.close()
