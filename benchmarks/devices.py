"""What each speed device is worth, by switching it off: ``python -m benchmarks.devices``.

Times are the processor's, for 1,000 effective draws of the worst row.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from time import process_time
from typing import Any
from unittest.mock import patch

import numpy as np

import cutbayes as cb
from benchmarks import designs, ten_factors
from benchmarks.common import Table
from benchmarks.speed import study
from cutbayes.cut.precision import effective_size
from cutbayes.model import analyst, merging
from cutbayes.sampling import compilation, rotation, sampler, whitening
from cutbayes.workflow import analysts, quadratic

Switch = Callable[[], AbstractContextManager[Any]]


def cost(data: cb.Study, switch: Switch = nullcontext, **options: Any) -> float:
    fit = partial(cb.fit, data, random_seed=1, progressbar=False, **options)
    with switch():
        fit(chains=1, draws=20, tune=20)  # which compiles
    start = process_time()
    with switch():
        draws = fit().idata.posterior["theta"].to_numpy()
    elapsed = process_time() - start
    return 1000 * elapsed / min(map(effective_size, np.moveaxis(draws, -1, 0)))


def replaced(owner: object, name: str, value: object) -> Switch:
    return partial(patch.object, owner, name, value)


def unwhitened(gradient: Any, start: np.ndarray, root: np.ndarray) -> whitening.Laplace:
    return whitening.Laplace(whitening.laplace(gradient, start, root).mode, root, True)


@contextmanager
def nothing_compiled() -> Iterator[None]:
    compilation._compile.cache_clear()
    yield


def main() -> None:
    small, normal = designs.grouped(0, "binary"), designs.continuous(0, departure=1.0)
    large = ten_factors.study("mild scatter", 1, n=2000, events=500)
    together = property(lambda each: [each])
    one_spread = replaced(whitening, "LocalBlock", lambda *names: whitening.Block(*names[:2]))
    cases = [
        ("whitening", "the usual study", study(), replaced(sampler, "laplace", unwhitened), {}),
        ("merging equal rows", "no covariate", small, replaced(merging, "merged", lambda p: p), {}),
        (
            "thinning",
            "10,000 controls",
            study(n_external=2500),
            replaced(analysts, "LARGE", 1e9),
            {},
        ),
        (
            "a run for each cause",
            "competing risks",
            designs.competing(0),
            replaced(analyst.Analyst, "by_cause", together),
            {},
        ),
        (
            "split Hamiltonian Monte Carlo",
            "survival with ten factors",
            large,
            replaced(rotation, "LEAST_DATA", np.inf),
            {},
        ),
        (
            "a quadratic likelihood",
            "the same with the horseshoe",
            large,
            replaced(quadratic, "LEAST_INFORMATION", np.inf),
            {"shrinkage": "horseshoe"},
        ),
        ("keeping compiled graphs", "shrinkage", normal, nothing_compiled, {"shrinkage": True}),
        (
            "recentring around a spread",
            "commensurate borrowing",
            normal,
            replaced(sampler, "blocks_of", lambda _: []),
            {"borrowing": "commensurate"},
        ),
        (
            "recentring around each scale",
            "horseshoe",
            normal,
            one_spread,
            {"shrinkage": "horseshoe"},
        ),
        (
            "straightening a spike",
            "robust borrowing",
            normal,
            replaced(sampler, "spike_of", lambda _: None),
            {"borrowing": "robust"},
        ),
    ]
    with Table("devices") as table:
        for device, case, data, switch, options in cases:
            times = cost(data, switch, **options), cost(data, **options)
            table.add(f"{case}, without {device}", "with it", *times)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
