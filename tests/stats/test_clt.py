from statistics import NormalDist

import numpy as np
import pytest

from tests.stats.runs import arm, run_on

SHARES = {"A": 0.5, "B": 0.2, "C": 0.3}


def propositions(xa, ya, xb, yb):
    """Each estimator and its asymptotic variance as printed, from the tilde variables."""
    mxa, mya, mxb, myb = (tilde.mean() for tilde in (xa, ya, xb, yb))
    sxa, sya, sxb, syb = (tilde.std(ddof=1) for tilde in (xa, ya, xb, yb))
    rho_a, rho_b = np.corrcoef(xa, ya)[0, 1], np.corrcoef(xb, yb)[0, 1]
    a, b = mxa / mya, mxb / myb
    va = a**2 * ((sxa / mxa) ** 2 + (sya / mya) ** 2 - 2 * rho_a * sxa / mxa * sya / mya)
    vb = b**2 * ((sxb / mxb) ** 2 + (syb / myb) ** 2 - 2 * rho_b * sxb / mxb * syb / myb)
    return {
        ("sum", "absolute"): (mxb - mxa, sxa**2 + sxb**2 + 2 * mxa * mxb),
        ("sum", "relative"): (
            mxb / mxa - 1,
            (mxb / mxa) ** 2 * ((sxa / mxa) ** 2 + (sxb / mxb) ** 2 + 2),
        ),
        ("ratio", "absolute"): (b - a, va + vb),
        ("ratio", "relative"): (
            b / a - 1,
            (b / a) ** 2 * ((np.sqrt(va) / a) ** 2 + (np.sqrt(vb) / b) ** 2),
        ),
    }


@pytest.mark.parametrize("treatment", ["B", "C"])
@pytest.mark.parametrize("sign", [1, -1])
def test_algorithm_3_has_the_variances_of_the_propositions(treatment, sign):
    random, n = np.random.default_rng(0), 900
    variants = random.choice(list(SHARES), n, p=list(SHARES.values()))
    y = 1 + random.poisson(3, n)
    x = random.binomial(y, np.where(variants == "A", 0.2, 0.35))
    rows = [row for v in SHARES for row in arm(v, sign * x[variants == v], y[variants == v])]
    run = run_on(rows, metrics=["sum", "ratio"], variants=SHARES, per_user=True, confidence=0.9)
    report = run.report().experiment("test")

    tildes = [(variants == v) * values / SHARES[v] for v in ("A", treatment) for values in (x, y)]
    for (metric, scale), (effect, variance) in propositions(*tildes).items():
        interval = report.comparison(metric, treatment).interval(scale, "clt")
        centre, reach = sign * effect, NormalDist().inv_cdf(0.95) * np.sqrt(variance / n)
        assert [interval.lower, interval.upper] == pytest.approx([centre - reach, centre + reach])
