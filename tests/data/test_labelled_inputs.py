"""Whatever carries labels or a mask keeps them, so that shuffling a labelled input changes no answer."""

import dataclasses
from collections import namedtuple

import numpy as np
import optax
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ginarjax as gj
from ginarjax import innovations, thinning
from ginarjax.processes import INGARCH, HiddenGINAR, LagWeights, Signed

OUTBREAK = [1, 0, 1, 2, 2, 4, 3, 6, 9, 8, 13, 15, 22, 25]
RENEWAL = {"thinning": "poisson", "innovation": None, "presample": "zero"}
WEIGHTS = {1: 0.3, 2: 0.4, 3: 0.2, 4: 0.1}
DAYS = pd.date_range("2024-01-01", periods=63)
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"price": _rng.normal(size=63), "rain": _rng.normal(size=63)}, DAYS)
EXPOSURE = pd.Series(_rng.uniform(1, 2, 63), DAYS)
Y = pd.Series(_rng.poisson(EXPOSURE * np.exp(1 + TABLE["price"] / 2)), DAYS)[:60]


def renewal_estimate(weights):
    """The closed form: all counts but the first, over their infectiousness."""
    infectiousness = np.convolve(OUTBREAK, [0, *weights])[1 : len(OUTBREAK)]
    return sum(OUTBREAK[1:]) / infectiousness.sum()


@pytest.mark.parametrize(
    "weights",
    [
        list(WEIGHTS.values()),
        dict(reversed(WEIGHTS.items())),
        pd.Series([0, *WEIGHTS.values()]),
        pd.Series(WEIGHTS).iloc[[2, 0, 3, 1]],
        pd.DataFrame({"weight": WEIGHTS}),
        {str(lag): weight for lag, weight in WEIGHTS.items()},
    ],
)
def test_the_labels_of_lag_weights_are_lags(weights):
    estimate = gj.fit(OUTBREAK, lag_weights=weights, **RENEWAL).params["reproduction"]
    assert estimate == pytest.approx(renewal_estimate(WEIGHTS.values()))
    assert estimate == pytest.approx(1.698, abs=5e-4)


def test_lag_weights_may_skip_lags_but_have_none_at_lag_0():
    assert LagWeights(1.0, {3: 1, 1: 3}).weights == (0.75, 0, 0.25)
    assert LagWeights(1.0, {3: 1, 1: 3}, lags=[3, 1]).weights == (0.25, 0.75)
    for weights, lags, cause in (
        (pd.Series([0.6, 0.4]), None, "weight at lag 0"),
        ({1: 0.5, 3: 0.5}, 2, "weight at lag 3"),
        ({"first": 1.0}, None, "must be lags"),
        (np.ma.masked_equal([1, 9], 9), None, "from 0 up"),
    ):
        with pytest.raises(ValueError, match=cause):
            LagWeights(1.0, weights, lags=lags)


def test_parameters_go_by_their_lags():
    np.testing.assert_array_equal(thinning.Binomial(pd.Series({"alpha.L2": 0.1, "alpha.L1": 0.4})).alpha, [0.4, 0.1])
    np.testing.assert_array_equal(innovations.Nonparametric({1: 0.25, 0: 0.75}).cumulants(1), [0.25])
    model = INGARCH({12: 0.1, 1: 0.4})
    assert (model.lags, model.alpha.tolist()) == ((1, 12), [0.4, 0.1])
    assert Signed({1: -0.4, 12: 0.1}, innovations.Poisson(1.0), lags=[12, 1]).alpha.tolist() == [0.1, -0.4]
    with pytest.raises(ValueError, match=r"labelled with the lags \[1, 12\]"):
        INGARCH({12: 0.1, 1: 0.4}, lags=[1, 2])


@pytest.fixture(scope="module")
def fitted():
    return gj.fit(Y, exog=TABLE, exposure=EXPOSURE, fixed={"alpha.L1": 0.1, "rain": 0.0})


@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_shuffling_a_labelled_input_changes_no_answer(fitted, seed):
    rng = np.random.default_rng(seed)

    def shuffled(table):
        table = table.iloc[rng.permutation(len(table))]
        return table if table.ndim == 1 else table.iloc[:, rng.permutation(table.shape[1])]

    fixed = shuffled(pd.Series({"alpha.L1": 0.1, "rain": 0.0}))
    forms = [lambda table: table, lambda table: table.to_dict()]
    y, exog, exposure = (forms[rng.integers(2)](shuffled(table)) for table in (Y, TABLE, EXPOSURE))
    exog = {name: pd.Series(column) for name, column in exog.items()} if isinstance(exog, dict) else exog
    result = gj.fit(y, exog=exog, exposure=exposure, fixed=fixed)
    pd.testing.assert_series_equal(result.params[fitted.params.index], fitted.params, atol=1e-7)
    np.testing.assert_allclose(
        result.get_forecast(3, shuffled(TABLE), exposure=shuffled(EXPOSURE)).predicted_mean,
        fitted.get_forecast(3, TABLE[60:].to_numpy(), exposure=EXPOSURE[60:].to_numpy()).predicted_mean,
    )
    assert result.wald_test(shuffled(pd.Series({"price": 0.4, "const": 1.0}))).statistic == pytest.approx(
        fitted.wald_test({"price": 0.4, "const": 1.0}).statistic, rel=1e-5
    )

    panel = pd.DataFrame({"north": Y, "south": Y[::-1].to_numpy()})
    tables = {"south": shuffled(TABLE), "north": shuffled(TABLE)}
    batch = gj.fit_batch(shuffled(panel), exog=tables, exposure=shuffled(EXPOSURE), fixed=fixed)
    np.testing.assert_allclose(batch.params.loc["north", fitted.params.index], fitted.params, atol=1e-7)
    assert batch.converged.all()


@dataclasses.dataclass
class Weather:
    rain: float
    price: float


def test_records_are_matched_by_name(fitted):
    future = TABLE[60:]
    backwards = future[["rain", "price"]]
    expected = fitted.get_forecast(3, future, exposure=EXPOSURE).predicted_mean
    for records in (
        backwards.to_dict("records"),
        [future.iloc[0].to_dict(), *backwards[1:].to_dict("records")],
        [namedtuple("Row", "rain price")(*row) for row in backwards.to_numpy()],
        [Weather(*row) for row in backwards.to_numpy()],
        backwards.to_records(index=False),
    ):
        np.testing.assert_allclose(fitted.get_forecast(3, records, exposure=EXPOSURE).predicted_mean, expected)
    for row in (backwards.iloc[0], backwards.iloc[0].to_dict()):
        np.testing.assert_allclose(fitted.get_forecast(1, row, exposure=EXPOSURE).predicted_mean, expected[:1])
    rows = [{"date": day, "cases": count} for day, count in Y.items()]
    assert gj.fit(rows[::-1]).llf == pytest.approx(gj.fit(Y).llf)


@pytest.mark.parametrize("argument", ["exog", "thinning_exog", "offset", "exposure"])
@pytest.mark.parametrize("form", [lambda values: values, list, lambda values: values[:, None]])
def test_a_masked_covariate_is_missing(argument, form):
    values = np.ma.masked_equal(np.where(np.arange(60) == 7, -999, EXPOSURE[:60]), -999)
    with pytest.raises(ValueError, match="is NaN at position 7"):
        gj.fit(Y.to_numpy(), **{argument: form(values)})


def test_rows_that_cannot_be_matched_by_their_labels_are_named():
    y = Y.reset_index(drop=True)
    with pytest.warns(UserWarning, match="index of exog is not that of the counts"):
        gj.fit(y[5:], exog=TABLE.reset_index(drop=True)[4:59])
    with pytest.warns(UserWarning, match="not in time order"):
        gj.fit(y.to_numpy(), exog=TABLE[:60][::-1])


@pytest.mark.usefixtures("x64", "unoptimised")
def test_a_model_takes_dated_counts_in_time_order(rng):
    model = INGARCH([0.3, 0.1], mean=gj.LogLinear(0.5, [0.2]))
    y = Y[:12]
    price = TABLE["price"][:12]
    expected = model.log_likelihood(y.to_numpy(), price.to_numpy())
    assert model.log_likelihood(y.sample(frac=1, random_state=1), TABLE["price"][::-1]) == pytest.approx(expected)
    assert model.log_likelihood(y[::-1], price[::-1].to_numpy()) == pytest.approx(expected)
    assert model.log_prob(3, y[-2:], [0.5]) == model.log_prob(3, y.to_numpy()[::-1][:2], [0.5])
    with pytest.warns(UserWarning, match="skip some times"):
        model.log_likelihood(Y[:13].drop(DAYS[5]), price.to_numpy())

    hidden = HiddenGINAR(thinning.Binomial([0.3]), innovations.Poisson(2.0))
    by_label = hidden.log_likelihood(y[::-1], at_least=y > 4, support=64)
    assert by_label == hidden.log_likelihood(y.to_numpy(), at_least=y.to_numpy() > 4, support=64)

    panel = pd.DataFrame({"north": y, "south": 2 * y})
    _, (loss,) = gj.train(model, panel, {"south": -price, "north": price}, optimizer=optax.sgd(0.0), steps=1)
    assert -20 * loss == pytest.approx(expected + model.log_likelihood(2 * y, -price))
