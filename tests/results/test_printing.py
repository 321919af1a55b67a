import numpy as np
import pandas as pd
import pytest

import cutbayes as cb
from cutbayes.results.printing import as_text
from tests import studies


@pytest.mark.parametrize(
    ("scale", "expected"),
    [(1, "0.123 -0.001 to 0.988"), (1e5, "12300 -100 to 98800"), (10, "1.23 -0.01 to 9.88")],
)
def test_digits_end_at_the_monte_carlo_error(scale, expected):
    row = {"estimate": 0.12345, "lower": -0.00123, "upper": 0.98765, "resolution": 0.004}
    text = as_text({"": scale * pd.DataFrame(row, ["A"])}, pd.DataFrame({"status": ["ok"]}))
    assert f"A {expected}" in " ".join(text.split())


def test_a_printed_fit_shows_intervals_and_only_the_checks_that_need_attention():
    rng = np.random.default_rng(0)
    with pytest.warns(cb.CutBayesWarning):
        fit = cb.cut_draws(rng.normal(3, 1, 4000), rng.normal(size=(4000, 2)), [0.5, 0.5])
    text = str(fit)
    assert "95% interval" in text
    assert "conditioning (warn)" in text
    assert "convergence" not in text
    assert "mcse" not in text
    assert str(cb.estimate(studies.noise_free(studies.LOPSIDED))).endswith("attention: none")
