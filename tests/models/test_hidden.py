"""Hidden counts and INARMA, against enumeration, published figures, finite differences and simulation."""

import itertools
import json
import tracemalloc
from functools import cache, lru_cache

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from scipy.linalg import toeplitz

import ginarjax as gj
from ginarjax import innovations, thinning

from files import command

NAN = np.nan
SIZE = 100
K = np.arange(SIZE)


def path(seed, n=60, alpha=(0.5,), mean=2.0):
    rng = np.random.default_rng(seed)
    counts = [4] * len(alpha)
    for _ in range(n + 20):
        counts.append(sum(rng.binomial(counts[-1 - j], each) for j, each in enumerate(alpha)) + rng.poisson(mean))
    return np.array(counts[-n:], float)


def arrivals(p, t=0):
    mean = (
        p["mean"]
        if "mean" in p
        else np.exp(p["const"] + p["sin1"] * np.sin(angle := t * np.pi / 3) + p["cos1"] * np.cos(angle))
    )
    return stats.nbinom.pmf(K, 1 / r, 1 / (1 + r * mean)) if (r := p.get("dispersion")) else stats.poisson.pmf(K, mean)


@lru_cache(maxsize=16)
def survival(probability):
    return stats.binom.pmf(K, K[:, None], probability)


def matrix(p, t=0):
    return _matrix(tuple(p.items()), t % 6 if "const" in p else 0)


@lru_cache(maxsize=16)
def _matrix(items, t):
    p = dict(items)
    return survival(p["alpha.L1"]) @ np.where(K[:, None] <= K, arrivals(p, t)[K - K[:, None]], 0)


def allowed(y, sign):
    return np.isnan(y) | {0: y == K, 1: y <= K, -1: y >= K}[sign]


def forward(p, y, signs, presample="sample"):
    """Each count's term, and each true count's pmf given the counts up to it and given all."""
    evidence = [survival(p.get("reporting", 1)) @ allowed(*each) for each in zip(y, signs, strict=True)]
    state = stats.poisson.pmf(K, p.get("first_mean", np.nanmean(y) / p.get("reporting", 1)))
    state = state @ np.linalg.matrix_power(matrix(p, 1), 200) if presample == "stationary" else state
    terms = []
    filtered = []
    later = np.ones(SIZE)
    smoothed = []
    for t, weight in enumerate(evidence, 1):
        state = (state if t == 1 and presample == "sample" else state @ matrix(p, t)) * weight
        terms.append(np.log(state.sum()) * (t > 1 or presample != "sample"))
        filtered.append(state := state / state.sum())
    for t in reversed(range(len(y))):
        smoothed.insert(0, filtered[t] * later / (filtered[t] @ later))
        later = matrix(p, t + 1) @ (later * evidence[t])
    return np.array(terms), np.array(filtered), np.array(smoothed)


def pool_terms(p, y, signs, presample="sample"):
    pool = stats.poisson.pmf(K, p.get("first_mean", p["kappa"] * np.nanmean(y) / (1 - p["beta"])))
    terms = []
    staying, joining = (survival(p[name]) for name in ("beta", "kappa"))
    for t, each in enumerate(zip(y, signs, strict=True), 1):
        after = np.zeros(SIZE)
        new = arrivals(p, t)
        for count in np.flatnonzero(allowed(*each)):
            # Entry [i, j] is the probability of the innovation that makes up the count if j of i units stay.
            completing = toeplitz(np.pad(new[count::-1], (0, SIZE - 1 - count)), np.zeros(SIZE))
            left = pool @ (staying * completing)
            after += np.convolve(left, joining[count])[:SIZE]
        terms.append(np.log(after.sum()) * (t > 1 or presample != "sample"))
        pool = after / after.sum()
    return np.array(terms), pool


def case(name):
    x = path(3)
    rng = np.random.default_rng(1)
    gaps = np.where(rng.random(len(x)) < 0.2, NAN, x)
    none = np.zeros(len(x), int)
    signs = np.where(np.isnan(gaps), 0, 1 * (x >= 6) - (x <= 2))
    seen = 1.0 * rng.binomial(x.astype(int), 0.6)
    return {
        "gaps": (gaps, none, {"missing": "integrate"}),
        "bounds": (np.clip(gaps, 2, 6), signs, {"missing": "integrate"}),
        "hidden first": (np.append(NAN, gaps[1:]), none, {"missing": "integrate"}),
        "season": (np.clip(gaps, 2, 6), signs, {"missing": "integrate", "season": 6}),
        "stationary": (
            gaps + 2 * (x > 6) * x,
            none,
            {"missing": "integrate", "presample": "stationary", "innovation": "negative_binomial"},
        ),
        "reporting": (seen, none, {"reporting": 0.6}),
        "all at once": (
            np.maximum(seen, 1) + 0 * gaps,
            -1 * (seen + 0 * gaps <= 1),
            {"reporting": 0.6, "presample": "estimated"},
        ),
        "inarma": (1.0 * rng.binomial(path(4, alpha=(0.85,), mean=1).astype(int), 0.7), none, {"process": "inarma"}),
        "inarma bounds": (
            np.minimum(path(4, alpha=(0.3, 0.4)), 8) + 0 * gaps,
            1 * (path(4, alpha=(0.3, 0.4)) + 0 * gaps >= 8),
            {"process": "inarma", "presample": "estimated"},
        ),
    }[name]


@cache
def fitted(name, **more):
    y, signs, options = case(name)
    masks = {"at_least": signs > 0, "at_most": signs < 0} if signs.any() else {}
    return gj.fit(y, **options, **masks, **more)


CASES = [
    "gaps",
    "bounds",
    "hidden first",
    "season",
    "stationary",
    "reporting",
    "all at once",
    "inarma",
    "inarma bounds",
]


@pytest.mark.parametrize("name", CASES)
def test_the_fit_is_the_optimum_with_its_curvature(name):
    y, signs, options = case(name)
    result = fitted(name, cov_type="hessian")
    free = result.bse.dropna().index
    oracle = pool_terms if "inarma" in name else forward

    def terms(step):
        return oracle(
            dict(result.params.add(pd.Series(step * result.bse[free], free), fill_value=0)),
            y,
            signs,
            options.get("presample", "sample"),
        )[0]

    units = np.eye(len(free))
    h = 0.002
    assert len(free) >= 2
    assert result.llf == pytest.approx(terms(0 * units[0]).sum(), abs=1e-7)
    scores = np.array([(terms(h * unit) - terms(-h * unit)) / (2 * h) for unit in units])
    np.testing.assert_allclose(scores.sum(axis=1), 0, atol=1e-4)
    # Along two directions, so that the mixed derivatives count too.
    correlation = (result.cov_params().loc[free, free] / np.outer(result.bse[free], result.bse[free])).to_numpy()
    for way in (units.sum(axis=0), (-1.0) ** np.arange(len(free))):
        curvature = (2 * terms(0 * way) - terms(h * way) - terms(-h * way)).sum() / h**2
        assert way @ np.linalg.solve(correlation, way) == pytest.approx(curvature, rel=1e-3)
    if name in ("reporting", "inarma"):
        sandwich = np.sqrt(np.diag(correlation @ scores @ scores.T @ correlation)) * result.bse[free]
        np.testing.assert_allclose(fitted(name).bse[free], sandwich, rtol=1e-3)
    np.testing.assert_allclose(result.scores()["log"].fillna(0), -terms(0 * units[0]), atol=1e-7)


@pytest.mark.parametrize("name", CASES[:7])
def test_hidden_counts_and_forecasts(name):
    y, signs, options = case(name)
    result = fitted(name, cov_type="hessian")
    p = dict(result.params)
    share = result.params.get("reporting", 1)
    _, filtered, smoothed = forward(p, y, signs, options.get("presample", "sample"))

    def padded(pmf):
        return np.pad(pmf, ((0, 0), (0, 1000)))[:, :SIZE]

    np.testing.assert_allclose(padded(result.hidden_counts().pmf), smoothed, atol=1e-7)
    ahead = np.array([first := filtered[-1] @ matrix(p, len(y) + 1), first @ matrix(p, len(y) + 2)])
    np.testing.assert_allclose(padded(result.get_forecast(2, true_counts=True).pmf), ahead, atol=1e-7)
    seen = stats.binom.pmf(K, K[:, None], share)
    np.testing.assert_allclose(padded(result.get_forecast(2).pmf), ahead @ seen, atol=1e-7)
    np.testing.assert_allclose(result.simulate(2, 20_000).mean(axis=1), ahead @ seen @ K, rtol=0.03)
    steps = np.array([state @ matrix(p, t) @ seen for t, state in enumerate(filtered[:-1], 2)])
    inside = steps * [allowed(*each) for each in zip(y[1:], signs[1:], strict=True)]
    np.testing.assert_allclose(result.resid[1:], inside @ K / inside.sum(axis=1) - steps @ K + 0 * y[1:], atol=1e-5)
    assert result.scores()["ranked_probability"][1:].isna().tolist() == (np.isnan(y) | (signs != 0))[1:].tolist()


@given(
    st.lists(
        st.tuples(st.integers(0, 5), st.sampled_from(["seen", "seen", "gap", "least", "most"])), min_size=3, max_size=4
    ),
    st.sampled_from([0, 1, 2, (1, 3), (2,)]),
)
def test_short_series_agree_with_enumeration(cells, order):
    lags = range(1, order + 1) if isinstance(order, int) else order
    y = [2, 0, 3] + [count for count, _ in cells]
    kinds = np.array(["seen"] * 3 + [kind for _, kind in cells])
    if (kinds != "seen").sum() > 3 or kinds[-1] == "gap":
        return
    values = [
        {"seen": [c], "gap": range(25), "least": range(c, 25), "most": range(c + 1)}[kind]
        for c, kind in zip(y, kinds, strict=True)
    ]
    paths = np.array(list(itertools.product(*values)))
    chance = 1
    for t in range(max(lags, default=0), len(y)):
        pmf = stats.poisson.pmf(K[:25], 1.2) * np.ones((len(paths), 1))
        for lag in lags:
            pmf = np.fft.irfft(
                np.fft.rfft(pmf, 64) * np.fft.rfft(stats.binom.pmf(K[:25], K[:25, None], 0.3), 64)[paths[:, t - lag]]
            )[:, :25]
        chance = chance * pmf[np.arange(len(paths)), paths[:, t]]
    fixed = {"mean": 1.2} | {f"alpha.L{lag}": 0.3 for lag in lags}
    result = gj.fit(
        np.where(kinds == "gap", NAN, y),
        order,
        missing="integrate",
        at_least=kinds == "least",
        at_most=kinds == "most",
        fixed=fixed,
    )
    assert result.llf == pytest.approx(np.log(chance.sum()), abs=1e-8)
    np.testing.assert_allclose(result.hidden_counts().predicted_mean, chance @ paths / chance.sum(), atol=1e-7)
    assert result.get_forecast(1).predicted_mean.iloc[0] == pytest.approx(
        1.2 + 0.3 * sum(chance @ paths[:, -lag] for lag in lags) / chance.sum()
    )


def test_a_gap_is_skipped_by_default_even_beside_bounds():
    y, signs, _ = case("bounds")
    p = {"alpha.L1": 0.4, "mean": 2.5}
    y = y[(first := np.flatnonzero(~np.isnan(y) & (signs == 0))[0]) :]
    signs = signs[first:]
    expected = 0
    for part in np.split(np.arange(len(y)), np.flatnonzero(np.isnan(y))):
        if len(seen := part[~np.isnan(y[part]) & (signs[part] == 0)]):
            expected += forward(p, y[seen[0] : part[-1] + 1], signs[seen[0] : part[-1] + 1])[0].sum()
    assert gj.fit(y, at_least=signs > 0, at_most=signs < 0, fixed=p).llf == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("operator", "family"),
    [
        ("negative_binomial", "geometric"),
        ("modified_negative_binomial", "zero_inflated_poisson"),
        ("rho_binomial", "com_poisson"),
    ],
)
def test_other_families_sum_their_own_probabilities(operator, family, x64):
    y = np.insert(path(5, 30), 12, NAN)
    result = gj.fit(y, 1, operator, family, missing="integrate")
    seen = np.column_stack([y[1:], y[:-1]])[~np.isnan(y[1:] + y[:-1])]
    logs = np.asarray(
        result.model.log_prob(
            np.concatenate([K, 0 * K + y[13], seen[:, 0]]), np.concatenate([0 * K + y[11], K, seen[:, 1]])[:, None]
        )
    )
    assert result.converged
    assert result.llf == pytest.approx(
        special.logsumexp(logs[:SIZE] + logs[SIZE : 2 * SIZE]) + logs[2 * SIZE :].sum(), abs=1e-7
    )


def test_a_gap_before_an_outbreak_keeps_its_digits():
    p = {"alpha.L1": 0.5, "mean": 1.0}
    k = np.arange(1500)

    def log_prob(x, past):
        return special.logsumexp(
            stats.binom.logpmf(k, np.c_[past], 0.5) + stats.poisson.logpmf(np.c_[x] - k, 1), axis=-1
        )

    expected = special.logsumexp(log_prob(k, 0 * k + 2) + log_prob(0 * k + 900, k))
    assert expected < -1000
    assert gj.fit([2, NAN, 900], missing="integrate", fixed=p).llf == pytest.approx(expected, abs=1e-7)


def test_counts_in_the_thousands_take_little_memory():
    x = path(0, 14, (0.6,), 2000)
    tracemalloc.start()
    result = gj.fit(np.minimum(x, 5060), at_least=x >= 5060, fixed={"alpha.L1": 0.6})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (x[1:5] >= 5060).all()
    assert abs(result.params["mean"] - 2000) < 3 * result.bse["mean"]
    assert peak < 2**29


@pytest.mark.parametrize(
    ("p", "expected"),
    [
        ({"mean": 1.382205, "beta": 0.6001378, "kappa": 0.4659047, "first_mean": 12.52201}, -624.316246),
        (
            {"mean": 1.406021, "dispersion": 0.6246718, "beta": 0.5931872, "kappa": 0.4573781, "first_mean": 11.95248},
            -610.618370,
        ),
    ],
)
def test_the_published_likelihoods_of_mumps(p, expected, real, x64):
    family = "negative_binomial" if "dispersion" in p else "poisson"
    result = gj.fit(y := real("bavaria_mumps"), process="inarma", innovation=family, presample="estimated", fixed=p)
    assert (result.nobs, result.llf) == (312, pytest.approx(expected, abs=1e-5))
    assert result.model.log_likelihood(y.to_numpy(float), support=64) == pytest.approx(expected, abs=1e-5)


def test_the_published_population_model(x64):
    means = np.log([232.6, 420.8, 300.8, 85.6])
    y = np.array([45.0, 98, 73, 38])
    arriving = innovations.Poisson(gj.LogLinear(0.0, [1.0]))
    model = gj.processes.HiddenGINAR(
        thinning.Binomial([0.2636]), arriving, reporting=0.2, presample=innovations.Poisson(51.4)
    )
    assert np.exp(model.log_likelihood(y, means, support=768)) == pytest.approx(2.1531328154e-6, rel=1e-9)
    assert model.state_after(y, means, support=768) @ np.arange(768) == pytest.approx(194.275228, abs=1e-6)
    assert np.isnan(model.log_likelihood(y, means, support=256))
    result = gj.fit(
        y,
        offset=means,
        reporting=0.2,
        presample="estimated",
        fixed={"alpha.L1": 0.2636, "const": 0, "first_mean": 51.4},
    )
    assert np.exp(result.llf) == pytest.approx(2.1531328154e-6, rel=1e-8)
    assert result.hidden_counts().predicted_mean.iloc[-1] == pytest.approx(194.275228, abs=1e-6)


def test_under_reporting_is_an_inarma():
    y = case("reporting")[0]
    alpha = 0.6
    mean = 2.0
    share = 0.4
    beta = alpha * (1 - share)
    same = {"beta": beta, "kappa": alpha * share / (1 - beta), "mean": mean * share / (1 - beta)}
    first = gj.fit(y, reporting=share, presample="stationary", fixed={"alpha.L1": alpha, "mean": mean})
    second = gj.fit(y, process="inarma", presample="stationary", fixed=same)
    assert first.llf == pytest.approx(second.llf, abs=1e-8)
    for pair in (
        [each.get_forecast(3).total().pmf[:, :25] for each in (first, second)],
        [each.fittedvalues for each in (first, second)],
    ):
        np.testing.assert_allclose(*pair, atol=1e-8)


def test_inarma_in_jax(x64, unoptimised):
    model = gj.processes.INARMA(0.5, 0.6, innovations.NegativeBinomial(1.5, 0.8), presample="stationary")
    y = np.asarray(model.simulate(jax.random.key(0), 60_000), float)
    np.testing.assert_allclose([model.mean(), model.variance()], [y.mean(), y.var()], rtol=0.03)
    np.testing.assert_allclose(
        model.acf(3)[1:], [np.corrcoef(y[lag:], y[:-lag])[0, 1] for lag in (1, 2, 3)], atol=0.015
    )
    frequencies = np.linspace(-np.pi, np.pi, 200, endpoint=False)
    assert model.spectral_density(frequencies).mean() * 2 * np.pi == pytest.approx(model.variance())
    np.testing.assert_allclose(model.forecast([4], 80)[-1, :12], np.bincount(y.astype(int))[:12] / len(y), atol=0.008)
    y, signs, _ = case("inarma bounds")
    result = fitted("inarma bounds", cov_type="hessian")
    value, slopes = jax.jit(jax.value_and_grad(lambda model: model.log_likelihood(y, at_least=signs > 0, support=56)))(
        gj.processes.INARMA(
            *result.params[["kappa", "beta"]], result.model.innovation, presample=result.params["first_mean"]
        )
    )
    assert (value, slopes.kappa) == (pytest.approx(result.llf), pytest.approx(0, abs=1e-4))
    pool = pool_terms(dict(result.params), y, signs)[1]
    assert result.get_forecast(1).predicted_mean.iloc[0] == pytest.approx(
        result.params["mean"] + (1 - result.params["beta"]) * pool @ K
    )
    np.testing.assert_allclose(
        result.simulate(3, 20_000).mean(axis=1), result.get_forecast(3).predicted_mean, rtol=0.03
    )


def test_sold_out_demand_is_estimated_without_bias():
    rng = np.random.default_rng(0)
    demand = [rng.poisson(4, 1000)]
    for _ in range(199):
        demand.append(rng.binomial(demand[-1], 0.5) + rng.poisson(2, 1000))
    demand = np.array(demand).T
    batch = gj.fit_batch(np.minimum(demand, 6), at_least=demand >= 6)
    plain = gj.fit_batch(np.minimum(demand, 6))
    alpha, mean = batch.params.to_numpy().T
    covariance = np.array([batch[i].cov_params() for i in range(1000)])
    level = mean / (1 - alpha)
    slopes = np.column_stack([mean / (1 - alpha) ** 2, 1 / (1 - alpha)])
    error = np.sqrt(np.einsum("si,sij,sj->s", slopes, covariance, slopes))
    assert (demand >= 6).mean() == pytest.approx(0.2, abs=0.02)
    assert abs(level.mean() - 4) < 3 * level.std() / np.sqrt(1000)
    assert 0.93 <= np.mean(abs(level - 4) < 1.96 * error) <= 0.97
    assert (plain.params["mean"] / (1 - plain.params["alpha.L1"])).mean() < 3.85


def test_reporting_is_estimated_only_where_it_shows():
    seen = np.random.default_rng(0).binomial(path(1, 300, (0.85,), 0.6).astype(int), 0.6)
    result = gj.fit(seen, reporting="estimated")
    assert abs(result.params["reporting"] - 0.6) < 2.5 * result.bse["reporting"] < 0.25
    with pytest.raises(ValueError, match="no clear autocorrelation"):
        gj.fit(np.random.default_rng(0).poisson(3, 200), reporting="estimated")


def test_panels_in_any_layout_updates_and_files(tmp_path):
    true = pd.DataFrame({name: path(i, 40) for i, name in enumerate("abc")}, pd.date_range("2024-01-01", periods=40))
    sales = true.clip(upper=5)
    out = true >= 5
    long = pd.concat({"y": sales.stack(), "gone": out.stack()}, axis=1).rename_axis(["ds", "unique_id"]).reset_index()
    one = gj.fit(sales["b"], at_least=out["b"][::-1])
    batch = gj.fit_batch(sales, at_least=out[["c", "b", "a"]][::-1])
    others = gj.fit_batch(long, at_least="gone"), gj.fit_batch(sales.to_numpy().T, at_least=out.to_numpy().T)
    for result in (batch, *others):
        np.testing.assert_allclose(result.params.iloc[1], one.params, rtol=1e-6)
    assert batch.forecast(2)["GINAR"][2:4].tolist() == one.forecast(2).tolist()
    batch.save(tmp_path / "sales.ginar")
    later = gj.load(tmp_path / "sales.ginar")["b"].append([5, 5], at_least=[True, True]).append([2], at_least=False)
    y = later.y.to_numpy()
    signs = np.append(out["b"], [1, 1, 0]).astype(int)
    np.testing.assert_allclose(later.scores()["log"][-3:], -forward(dict(one.params), y, signs)[0][-3:], rtol=1e-5)
    assert one.backtest(1, 8)["log"].isna().tolist() == out["b"][-8:].tolist()
    assert gj.plot.hidden_counts(one).axes[0].lines[0].get_ydata()[out["b"]].min() > 5


def test_the_bootstrap_hides_its_series_too():
    result = fitted("reporting")
    assert result.bootstrap(40)["mean"].mean() == pytest.approx(result.params["mean"], rel=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 2, "reporting": 0.5}, "only at order 1"),
        ({"order": 8, "missing": "integrate"}, "hidden counts lie within 9 steps"),
        ({"reporting": 1.5}, "must be a probability"),
        ({"order": 0, "reporting": "estimated"}, "must be given"),
        ({"missing": "integrate", "method": "cls"}, "cannot follow a hidden state"),
        ({"process": "ingarch", "at_least": True}, "only bounds"),
        ({"process": "inarma", "reporting": 0.5}, "another INARMA"),
        ({"at_least": [5] * 60}, "true or false"),
        ({"at_least": True}, "only a lower bound"),
        ({"at_most": True}, "only an upper bound"),
        ({"at_least": True, "at_most": True}, "both mark"),
        ({"at_least": [True] * 7}, "7"),
    ],
)
def test_what_cannot_be_exact_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        gj.fit(np.where(np.arange(60) // 6 == 5, NAN, path(0)), **options)


def test_equal_numbers_need_not_be_a_constant_series():
    assert gj.fit(np.full(40, 6), 0, at_least=np.arange(40) % 5 > 0).get_forecast().predicted_mean.item() > 7
    assert gj.fit(np.full(40, 4), 0, reporting=0.5).get_forecast(
        true_counts=True
    ).predicted_mean.item() == pytest.approx(8)


def test_bounds_are_never_lost_in_silence():
    table = pd.DataFrame({"y": np.minimum(path(0), 5), "out": path(0) >= 5})
    with pytest.raises(ValueError, match="at_least='out'"):
        gj.fit(table[:40], at_least="out").append(table[40:])
    with pytest.raises(ValueError, match="only bounds"):
        gj.select(table.rename(columns={"out": "at_least"}).assign(unique_id="a", ds=table.index))
    with pytest.raises(ValueError, match="cannot rank"):
        gj.select(case("gaps")[0], [1], processes=["ginar", "inarma"], families=[("binomial", "poisson")])
    batch = gj.fit_batch([table["y"]] * 3, at_least=[table["out"], None, table["out"].to_numpy()[1:]])
    assert batch.converged.tolist() == [True, True, False]
    assert batch.llf[1] == pytest.approx(gj.fit(table["y"]).llf)


@pytest.mark.filterwarnings("ignore:read ")
def test_files_and_commands(tmp_path):
    x = path(2, 40)
    cells = np.where(x < 3, "<3", np.where(x >= 7, ">=7", x.astype(int).astype(str)))
    (table := pd.DataFrame({"year": range(1980, 2020), "cases": cells})).to_csv(
        one := tmp_path / "one.csv", index=False
    )
    expected = gj.fit(np.clip(x, 2, 7), at_least=x >= 7, at_most=x < 3)
    assert json.loads(command("fit", one, "--json", "--hidden", tmp_path / "true.csv").stdout)["llf"] == pytest.approx(
        expected.llf
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "true.csv")["mean"], expected.hidden_counts().predicted_mean)
    assert gj.fit(gj.read(table)).llf == pytest.approx(expected.llf)
    table.assign(other=[">6", "7+", "≤2", "1"] * 10).to_csv(two := tmp_path / "two.csv", index=False)
    long = gj.read(two, missing="<3").set_index("unique_id")
    assert long.loc["other"].iloc[:4, 1:].to_numpy().tolist() == [
        [7, True, False],
        [7, True, False],
        [2, False, True],
        [1, False, False],
    ]
    assert long.loc["cases", "y"].isna().tolist() == (x < 3).tolist()
    assert json.loads(command("batch", two, "--json").stdout)[0]["llf"] == pytest.approx(expected.llf)
    pd.DataFrame({"sales": np.minimum(x, 5), "out": np.where(x >= 5, "yes", "no")}).to_csv(
        shop := tmp_path / "shop.csv", index=False
    )
    printed = json.loads(
        command("forecast", shop, "--sold-out", "out", "--reporting", "0.8", "--true-counts", "--json").stdout
    )
    ahead = gj.fit(np.minimum(x, 5), at_least=x >= 5, reporting=0.8).get_forecast(1, true_counts=True)
    assert printed["forecast"][0]["mean"] == pytest.approx(ahead.predicted_mean.iloc[0])
    assert "--missing '<5'" in command("fit", one, "--auto", fails=True).stderr
    assert (
        json.loads(command("fit", one, "--missing", "<3", "--integrate-missing", "--json").stdout)["nobs"]
        == (x[1:] >= 3).sum()
    )
