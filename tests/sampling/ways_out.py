"""Each way out of a running sampler: ``python -m tests.sampling.ways_out [TRIES]``.

Every try is a process of its own, forked once the model is compiled, which then exits as any
program does. The last line printed counts the tries that ended cleanly.
"""

import gc
import json
import os
import signal
import sys
import threading
import time

import numba
import numpy as np
import pymc as pm
import pytest

import cutbayes as cb
from cutbayes.progress import Progress
from cutbayes.sampling import nuts
from cutbayes.sampling.compilation import Bound, Function
from cutbayes.sampling.density import Density
from cutbayes.sampling.run import Settings

ENDLESS = Settings(draws=20, tune=1_000_000, chains=4, cores=4)
MOST_SECONDS = 20
starts = []


def sample(origin=0.0):
    def start(seed):
        starts.append(seed)
        return np.array([origin + 0.5])

    nuts.sample(GRADIENT, start, ENDLESS, 1, Progress(False))


def signal_soon(number):
    timer = threading.Timer(
        np.random.default_rng().uniform(0.01, 0.3), os.kill, [os.getpid(), number]
    )
    timer.start()


def assert_idle():
    before, called = time.process_time(), len(starts)
    time.sleep(0.1)
    assert time.process_time() - before < 0.05
    assert len(starts) == called


def cannot_start():
    with pytest.raises(cb.CutBayesError, match="could not run"):
        sample(origin=np.inf)


def cannot_start_and_goes_on():
    cannot_start()
    assert_idle()


def handler_raises(kind, work=sample):
    def handler(*_):
        raise kind("from the handler")

    signal.signal(signal.SIGUSR1, handler)
    with pytest.raises(kind, match=r"^from the handler$"):
        signal_soon(signal.SIGUSR1)
        work()


def handler_raises_and_goes_on():
    for kind in (TimeoutError, RuntimeError):
        handler_raises(kind)
        assert_idle()


def control_c(work=sample):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        signal_soon(signal.SIGINT)
        work()


def compile_anew():
    """For long enough that the signal comes first."""
    for _ in range(10):
        Bound(numba.njit(lambda x: np.sort(np.cumsum(x) ** 2)), [], True)(np.ones(3))


def in_daemon(work):
    def forever():
        while True:
            work()

    threading.excepthook = lambda ended: ended.exc_type is SystemExit or os._exit(1)
    threading.Thread(target=forever, daemon=True).start()
    time.sleep(np.random.default_rng().uniform(0.01, 0.3))


WAYS = {
    "cannot start": cannot_start,
    "cannot start, and goes on": cannot_start_and_goes_on,
    "a handler raises": lambda: handler_raises(ValueError),
    "a handler raises, and goes on": handler_raises_and_goes_on,
    "Ctrl-C": control_c,
    "Ctrl-C while compiling": lambda: control_c(compile_anew),
    "a handler raises while compiling": lambda: handler_raises(TimeoutError, compile_anew),
    "a daemon thread samples": lambda: in_daemon(sample),
    "a daemon thread compiles": lambda: in_daemon(compile_anew),
}

if __name__ == "__main__":
    with pm.Model() as model:
        pm.Normal("theta")
    density = Density.of(model)
    GRADIENT = Function(density.position, [density.logp], True, True).bind({})
    GRADIENT(density.start)
    gc.freeze()  # or each exit would spend a second on what was imported
    clean = dict.fromkeys(WAYS, 0)
    for name in list(WAYS) * int(sys.argv[1] if sys.argv[1:] else 20):
        if not (child := os.fork()):
            signal.alarm(MOST_SECONDS)
            WAYS[name]()
            sys.exit()
        clean[name] += os.waitpid(child, 0)[1] == 0
    print(json.dumps(clean))
