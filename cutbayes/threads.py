"""Linear algebra on one thread, and signals that wait for a safe moment."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)

    with signals_deferred():  # its callback from C would swallow Ctrl-C
        return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threaded sums round differently, and would compete with parallel chains and workers."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def signals_deferred() -> Iterator[list[BaseException]]:
    """What a signal's handler raises, as for Ctrl-C, is listed, and raised at the end."""
    raised: list[BaseException] = []

    def catch(handler: Callable[..., object], *arguments: object) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)

    is_main = threading.current_thread() is threading.main_thread()
    found = {number: signal.getsignal(number) for number in signal.Signals if is_main}
    handlers = {number: handler for number, handler in found.items() if callable(handler)}
    try:
        for number, handler in handlers.items():
            signal.signal(number, partial(catch, handler))
        yield raised
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if raised:
            raise raised[0] from None
