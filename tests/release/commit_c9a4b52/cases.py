"""What the second release adds to the first. See release/pinning.py for the form of a case.

Prose may be reworded, so of a message, a note or a summary only the presence is pinned.
"""

import io
import json
import pickle
import tempfile
from functools import cache, partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from jax.scipy.stats import poisson

import ginarjax as gj
from ginarjax import innovations, processes, thinning

from ..asking import command, distribution, estimates, members, on_file, verdict
from ..data import FORMATS, MILD, NB, Y, fitted, long_panel, simulated
from ..pinning import DIFFERENCE, PROBABILITY, STANDARD_ERROR, Release

RELEASE = Release(
    "c9a4b52",
    # The empty pattern matches all, since the notes on how a file was read or a model was chosen are prose.
    ignored_warnings="",
    excused={
        "adapters.sktime.GINARForecaster": "sktime is installed only in the environment of tests/adapters.",
        "adapters.statsforecast.GINAR": "statsforecast is installed only in the environment of tests/adapters.",
        "AutoResult.component_residuals": "The page names it as the one that an AutoResult lacks.",
        "ginarjax-check-gpu": "It prints timings, and compiles three models twice. Its flags are pinned.",
    },
)
case = RELEASE.case


def has_text(owner, names):
    return {name: bool(value and str(value)) for name, value in members(owner, names).items()}


def ends(table):
    """The first and last rows, which keep the recorded answers short."""
    return pd.concat([table.head(3), table.tail(3)])


def reopened(result):
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder) / "result.ginar")
        return gj.load(path)


# The data


def path_of(step, seed, n=80):
    """A series in which `step(rng, last)` draws each count."""
    rng = np.random.default_rng(seed)
    y = [3]
    for _ in range(n):
        y.append(int(step(rng, y[-1])))
    return pd.Series(y[1:], name="y")


def wandering(seed):
    """An INGARCH(1, 1) series of negative binomial counts."""
    rng = np.random.default_rng(seed)
    mean = 8.0
    y = []
    for _ in Y.index:
        y.append(rng.poisson(mean * rng.gamma(8, 1 / 8)))
        mean = 1.5 + 0.4 * y[-1] + 0.4 * mean
    return pd.Series(y, Y.index, name="y")


def coupled(seed, n=60):
    """Three series of weeks that end on Saturdays, each of which feeds its neighbours."""
    rng = np.random.default_rng(seed)
    rows = [np.array([4, 4, 4])]
    for _ in range(n):
        rows.append(rng.poisson([1.0, 2.0, 3.0] + 0.3 * rows[-1] + 0.25 * NEIGHBOURS.to_numpy() @ rows[-1]))
    return pd.DataFrame(rows[1:], pd.date_range("2023-01-07", periods=n, freq="W-SAT", unit="s", name="ds"), PLACES)


PLACES = ["north", "centre", "south"]
NEIGHBOURS = pd.DataFrame([[0, 1, 0], [0.5, 0, 0.5], [0, 1, 0]], PLACES, PLACES)
DISTRICTS = coupled(1)
WANDERING = wandering(2)
SHORT = simulated(7, [0.5], dispersion=0).iloc[:60]
#: The counts that follow Y.
LATER = pd.Series([3, 7, 2], pd.date_range(Y.index[-1], periods=4, freq="W-MON", unit="s", name="ds")[1:], name="y")


# Reading

MEASLES = """Measles notifications by region
region;year;week;cases;tested
North;2024;51;4;120
North;2024;52;7;131
North;2025;2;3;98
South;2024;51;0;75
South;2024;52;1;80
South;2025;1;2;77
"""
DAYS = "date,a,b\n2024-03-01,1,4\n2024-03-02,,2\n2024-03-03,3,0\n2024-03-04,2,5\n"
SHOP = "date,sold,price,size,out\n2024-03-01,1,2.5,10,0\n2024-03-02,6,1.5,12,1\n2024-03-03,3,2.0,11,0\n"
#: For each layout, the text of a file and the options that it is read with.
FILES = {
    "bare": ("3\n1\n4\n1\n5\n", {}),
    "wide": (DAYS, {}),
    "column empty_as_zero": (DAYS, {"column": "a", "empty_as_zero": True}),
    "long": (MEASLES, {"column": "cases"}),
    "gaps skip_lines": (MEASLES, {"column": "cases", "gaps": "zero_within", "skip_lines": 1}),
    "where": (MEASLES, {"column": "cases", "where": {"region": "South"}}),
    "weeks time_column id_column": (
        "area,year,week,n\n1,2024,10,4\n1,2024,11,2\n2,2024,10,0\n2,2024,11,7\n",
        {"time_column": ["year", "week"], "id_column": "area", "weeks": "mmwr"},
    ),
    "series_in": ("item,2024-01,2024-02,2024-03\nnuts,1,0,2\nbolts,5,3,4\n", {"series_in": "rows"}),
    "count_rows freq": (
        "onset\n2024-03-01\n2024-03-01\n2024-03-02\n2024-03-04\n",
        {"count_rows": True, "freq": "D"},
    ),
    "day_first": ("date,n\n01/02/2024,4\n02/02/2024,1\n03/02/2024,2\n", {"day_first": True}),
    "duplicates": ("date,n\n2024-03-01,4\n2024-03-01,1\n2024-03-02,2\n2024-03-03,3\n", {"duplicates": "sum"}),
    "missing negative_as_missing": (
        "year,n\n2001,4\n2002,*\n2003,-2\n2004,1\n",
        {"missing": ["*"], "negative_as_missing": True},
    ),
    "signed": ("year,n\n2001,4\n2002,-2\n2003,1\n", {"signed": True}),
    "bounds": ("year,n\n2001,7\n2002,<5\n2003,>=100\n2004,9\n", {}),
    "exog exposure sold_out": (SHOP, {"column": "sold", "exog": "price", "exposure": "size", "sold_out": "out"}),
    "blank_lines header": ("3\n\n4\n1\n", {"blank_lines": "missing", "header": False}),
    "delimiter decimal skip_footer": (
        "year|n\n2001|1.204\n2002|987\n2003|1.010\nend|end\n",
        {"delimiter": "|", "decimal": ",", "skip_footer": 1},
    ),
    "encoding": ("year,Łódź,Kraków\n2001,4,2\n2002,1,3\n2003,2,0\n", {"encoding": "cp1250"}),
}


@case
def read():
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (text, options) in FILES.items():
            (path := Path(folder) / "counts.csv").write_text(text, options.get("encoding", "utf-8"))
            found[f"read {name}"] = gj.read(path, **options)
    return found


@case
def read_other_formats():
    table = DISTRICTS.head(4).reset_index()
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(parquet := Path(folder) / "counts.parquet")
        table.to_excel(workbook := Path(folder) / "counts.xlsx", sheet_name="cases", index=False)
        return {"read parquet": gj.read(parquet), "read sheet": gj.read(workbook, sheet="cases")}


# New members of a fit and of a batch


@case
def new_members():
    result = fitted()
    forecast = result.get_forecast(3)
    return {
        **members(result, "tvalues pvalues"),
        **has_text(result, "misfit"),
        **members(forecast, "se_mean var_pred_mean error"),
        **has_text(forecast, "note"),
        "Forecast.support": forecast.support[:12],
        "FitResult.misfit outbreak": bool(gj.fit(MILD.mask(MILD.index == MILD.index[60], 30)).misfit),
        "FitResult.forecast until": result.forecast("2023-05-08"),
        "FitResult.scores wis": ends(result.scores(wis=True)),
        "FitResult.backtest wis": result.backtest(1, 2, wis=True),
        "FitResult pickled": estimates(pickle.loads(pickle.dumps(result))),
    }


@case
def predictions():
    result = fitted()
    return {
        "FitResult.predict": ends(result.predict()),
        "FitResult.predict dynamic": result.predict(-3, dynamic=True),
        "FitResult.get_prediction": distribution(result.get_prediction("2023-04-10", "2023-05-01")),
    }


@case
def new_data():
    result = fitted()
    updated = {
        "append": result.append(LATER),
        "append refit": result.append(LATER, refit=True),
        "append gaps": result.append(LATER.iloc[1:], gaps="zero"),
        "apply": result.apply(MILD),
    }
    return {
        f"FitResult.{name}": estimates(each) | distribution(each.get_forecast(2)) | {"y": each.y.tail(4)}
        for name, each in updated.items()
    }


@case
def batch():
    table = long_panel(2)
    last = table["ds"] == table["ds"].max()
    result = gj.fit_batch(table[~last], **NB)
    return {
        **members(result, "tvalues pvalues"),
        "BatchResult.misfit": result.misfit.astype(bool),
        "BatchResult.append": result.append(table[last]).forecast(2, level=[80]),
        "BatchResult.append refit": result.append(table[last], refit=True).params,
        "BatchResult.apply": result.apply(table.groupby("unique_id").tail(30)).llf,
    }


# The other processes, through `fit`


def shared_fate(rng, last):
    copies = rng.binomial(last, 0.7)
    return copies * (rng.random() < 0.6) + rng.binomial(last - copies, 0.6) + rng.poisson(2)


#: For each process, a series from it and the options of its fit.
OTHERS = {
    "dcinar": (path_of(shared_fate, 1), {}),
    "minification": (
        path_of(lambda rng, last: min(rng.negative_binomial(last + 1, 1 / 2.3), rng.poisson(6)), 2),
        {},
    ),
    "nonlinar": (
        path_of(lambda rng, last: min(last, rng.geometric(0.25) - 1) + rng.poisson(2), 3),
        {"innovation": "geometric_marginal"},
    ),
    "threshold": (path_of(lambda rng, last: rng.binomial(last, 0.8 if last <= 4 else 0.25) + rng.poisson(2), 4), {}),
    "signed": (
        path_of(lambda rng, last: -np.sign(last) * rng.binomial(abs(last), 0.6) + rng.poisson(2) - rng.poisson(1.5), 5),
        {"innovation": "skellam"},
    ),
}


@cache
def other_fit(process):
    y, options = OTHERS[process]
    return gj.fit(y, process=process, **options)


def fit_and_forecast(result):
    forecast = result.get_forecast(2)
    # The table's ends are the library's choice, and it starts below 0 if counts can.
    shown = (forecast.support >= 0) & (forecast.support < 12)
    return estimates(result) | {"forecast": forecast.summary_frame(), "pmf": forecast.pmf[:, shown]}


def by_process(process):
    return {f"fit process {process}": fit_and_forecast(other_fit(process))}


for _process in OTHERS:
    case(partial(by_process, _process), name=f"process-{_process}")


@case
def thresholds():
    result = other_fit("threshold")
    return {
        "FitResult.threshold_profile": result.threshold_profile().loc[3:5],
        "FitResult.threshold_test": verdict(result.threshold_test(replicates=9, seed=1)),
        "fit threshold": estimates(gj.fit(result.y, process="threshold", threshold=3)),
    }


@case
def select_among_processes():
    y = OTHERS["threshold"][0]
    choice = gj.select(y, [1], [("binomial", "poisson")], processes=["ginar", "threshold", "ingarch"])
    # After its name, a process's label describes its options.
    names = choice.table["process"].str.split(",").str[0]
    return {"select processes": choice.table[["llf", "aic", "bic"]].assign(process=names)}


class Arrivals(processes.Law):
    rate: float

    def log_prob(self, x):
        return poisson.logpmf(x, self.rate)


class Saturating(processes.Process):
    """A user's process, in which the last count adds to the mean only up to a cap."""

    alpha: float = gj.parameter("(0, 1)", start=0.5)
    mean: float = gj.parameter("(0, inf)", start=1.0)
    cap: int = eqx.field(static=True)
    lags = (1,)
    season = None
    harmonics = 1

    def law(self, lagged, covariates):
        return Arrivals(processes.at(self, covariates).mean + self.alpha * jnp.minimum(lagged[0], self.cap))


@case
def own_process():
    return {"fit processes.Process Law at": estimates(gj.fit(SHORT, process=Saturating, cap=6))}


# Epidemics

ONSETS = [1, 0, 1, 2, 2, 4, 3, 6, 9, 8, 13, 15, 22, 25]
INGARCH_OPTIONS = {
    "default": {},
    "distribution presample": {"distribution": "nb1", "presample": "stationary"},
    "link": {"distribution": "poisson", "link": "log"},
    "feedback thinning_season": {"feedback": 0, "season": 12, "thinning_season": 1},
}


@cache
def ingarch_fit(name):
    return gj.fit(WANDERING, process="ingarch", **INGARCH_OPTIONS[name])


@case
def ingarch():
    found = {f"fit ingarch {name}": estimates(ingarch_fit(name)) for name in INGARCH_OPTIONS}
    result = ingarch_fit("default")
    later = result.get_forecast(2)
    return found | {
        "FitResult.fittedvalues": ends(result.fittedvalues),
        "FitResult.get_forecast first": distribution(result.get_forecast(1)),
        "FitResult.get_forecast simulated": members(later, "predicted_mean") | has_text(later, "note"),
        "FitResult.get_forecast nb1": distribution(ingarch_fit("distribution presample").get_forecast(2)),
    }


@cache
def lag_weight_fits():
    renewal = {"thinning": "poisson", "innovation": None, "presample": "zero", "cov_type": "hessian"}
    return {
        "given": gj.fit(ONSETS, lag_weights=[0.3, 0.4, 0.2, 0.1], **renewal),
        "geometric": gj.fit(WANDERING, 3, process="ingarch", feedback=0, lag_weights="geometric"),
    }


@case
def lag_weights():
    return {f"fit lag_weights {name}": estimates(result) for name, result in lag_weight_fits().items()}


@case(tolerance=STANDARD_ERROR)
def reproduction_numbers():
    return {
        "FitResult.reproduction_number renewal": lag_weight_fits()["given"].reproduction_number(),
        "FitResult.reproduction_number feedback": ingarch_fit("default").reproduction_number(0.1),
        "FitResult.reproduction_number seasonal": ends(ingarch_fit("feedback thinning_season").reproduction_number()),
    }


JOINT = {"process": "ingarch", "feedback": 0, "distribution": "poisson"}


@cache
def joint_fit():
    return gj.fit_joint(DISTRICTS, neighbours=NEIGHBOURS, separate=["mean"], **JOINT)


@case
def joint():
    result = joint_fit()
    names = "params bse tvalues pvalues cov_params() llf aic bic nobs status converged spectral_radius"
    return {
        "fit_joint": members(result, names) | has_text(result, "message summary()"),
        "JointResult.misfit": bool(np.any(result.misfit)),
        "JointResult.components": ends(result.components()),
        "JointResult.[id]": ends(result["centre"].fittedvalues),
        "JointResult.save load": estimates(reopened(result)),
        "fit_joint uncoupled": estimates(gj.fit_joint(DISTRICTS)),
    }


@case(tolerance=STANDARD_ERROR)
def joint_intervals():
    return {"JointResult.conf_int": joint_fit().conf_int(0.1)}


@case
def joint_forecasts():
    result = joint_fit()
    earlier = result.apply(DISTRICTS.iloc[:-2])
    return {
        "JointResult.forecast": result.forecast(2, level=[80]),
        "JointResult.get_forecast": distribution(result.get_forecast(2)),
        "JointResult.get_forecast series": distribution(result.get_forecast(2, series=["north", "south"])),
        "JointResult.backtest": result.backtest(1, 2),
        "JointResult.apply": members(earlier, "llf nobs"),
        "JointResult.append": members(earlier.append(DISTRICTS.iloc[-2:]), "llf nobs"),
    }


@case
def hubs():
    """The weeks are dated by their last day, and every series ends at the same time."""
    one = gj.fit(DISTRICTS["south"])
    return {
        "hub_table": gj.hub_table(one, 1, "wk inc cases", location="06"),
        "hub_table reference_date": ends(gj.hub_table(one, 2, "cases", location="06", reference_date="2024-03-02")),
        "hub_table joint": gj.hub_table(joint_fit(), 2, "cases").query("output_type_id == 0.9"),
    }


# Hidden counts

SALES = SHORT.clip(upper=6)
HIDDEN = {
    "at_least": (SALES, {"at_least": SALES == 6}),
    "at_most": (SHORT.clip(lower=2), {"at_most": SHORT <= 2}),
    "missing": (SHORT.mask(np.arange(len(SHORT)) % 9 == 4), {"missing": "integrate"}),
    "reporting": (SHORT, {"reporting": 0.7}),
    "inarma": (Y, {"process": "inarma"}),
}


@cache
def hidden_fit(name):
    y, options = HIDDEN[name]
    return gj.fit(y, **options)


def by_hiding(name):
    result = hidden_fit(name)
    hidden = result.hidden_counts(pool=name == "inarma")
    found = {
        f"fit {name}": fit_and_forecast(result),
        "FitResult.hidden_counts": hidden.summary_frame().head(15),
    }
    if name == "reporting":
        found["FitResult.get_forecast true_counts"] = distribution(result.get_forecast(2, true_counts=True))
    return found


for _name in HIDDEN:
    case(partial(by_hiding, _name), name=f"hidden-{_name}")


# Automatic forecasts. `auto` promises its best, so of a new fit only the layout of each answer is pinned.


def layout(table):
    """The labels of a table or a series, and the kind of each column."""
    table = pd.DataFrame(table)
    return {"index": table.index, "kinds": {name: column.dtype.kind for name, column in table.items()}}


@case
def auto():
    result = gj.auto(SHORT, season=0)
    return {
        "auto": members(result, "season nobs") | has_text(result, "message summary()"),
        "AutoResult.table": layout(result.table[:1]),
        "AutoResult.y": ends(result.y),
        "AutoResult.get_forecast": layout(result.get_forecast(2).summary_frame()),
        "AutoResult.backtest": layout(result.backtest(1, 1)),
        "AutoResult.save load": layout(reopened(result).forecast(2)),
    }


@case(tolerance=DIFFERENCE)
def saved_auto():
    """The candidates and their weights are read from a file, so these answers do not depend on how they are chosen."""
    result = gj.load(FORMATS / "auto-v3.ginar")
    by_time = members(result, "fittedvalues resid resid_pearson residuals() tail_probabilities() scores()")
    return {
        **members(result, "pit_histogram() coverage()"),
        **{name: ends(values) for name, values in by_time.items()},
        "AutoResult.ljung_box": verdict(result.ljung_box(5)),
        "AutoResult.forecast": result.forecast(2),
        "AutoResult.predict": result.predict(-3),
        "AutoResult.get_prediction": distribution(result.get_prediction(-2)),
        "AutoResult.simulate": result.simulate(2, 3, seed=1),
        "AutoResult.append": distribution(result.append([6, 8]).get_forecast()),
        "AutoResult.apply": distribution(result.apply(result.y.iloc[:40]).get_forecast()),
        "AutoResult.plot_diagnostics": len(drawn(result.plot_diagnostics())),
    }


@case
def auto_for_a_panel():
    result = gj.auto(DISTRICTS.iloc[:-1], season=0)
    return {
        "auto panel": members(result, "season status"),
        "AutoBatchResult.table": layout(result.table[:1]),
        "AutoBatchResult.message": result.message.astype(bool),
        "AutoBatchResult.forecast": layout(result.forecast(2, level=[80])),
        "AutoBatchResult.[id]": layout(result["south"].get_forecast().summary_frame()),
        "AutoBatchResult.append": layout(result.append(DISTRICTS.iloc[-1:]).forecast(1, level=[80])),
        "AutoBatchResult.apply": layout(result.apply(DISTRICTS.iloc[:40]).forecast(1, level=[80])),
        "AutoBatchResult.save load": layout(reopened(result).forecast(1)),
    }


# Pictures


def drawn(figure):
    """The last heights of each line. Titles and legends are prose."""
    plt.close(figure)
    return [[np.asarray(line.get_ydata(), float)[-5:] for line in axis.lines] for axis in figure.axes]


@case(tolerance=DIFFERENCE)
def plots():
    return {
        "plot.components": drawn(gj.plot.components(joint_fit())),
        "plot.components series": drawn(gj.plot.components(joint_fit(), ["north", "south"])),
        "plot.hidden_counts": drawn(gj.plot.hidden_counts(hidden_fit("at_least"))),
        "FitResult.plot_diagnostics": drawn(fitted().plot_diagnostics(5)),
    }


# The researcher's layer

COUNTS = np.array([2, 0, 3, 5, 4, 1, 2, 6])
formulas = partial(case, tolerance=PROBABILITY, unoptimised=True)
MODULES = {
    "DCINAR": lambda: processes.DCINAR(0.6, 0.7, innovations.Poisson(1.3)),
    "Minification": lambda: processes.Minification(1.3, innovations.GeometricMarginal(2.0)),
    "NonLINAR": lambda: processes.NonLINAR(3.0, innovations.GeometricMarginal(2.0)),
    "Threshold": lambda: processes.Threshold([0.8], [0.3], innovations.Poisson(1.3), threshold=3),
    "Signed": lambda: processes.Signed([-0.6], innovations.Skellam(2.0, 1.5)),
}


@jax.enable_x64(True)
def as_module(name):
    model = MODULES[name]()

    @jax.jit
    def ask(x, past):
        return {"log_prob": model.log_prob(x, past), "log_likelihood": model.log_likelihood(COUNTS)}

    return {f"processes.{name}": ask(np.array([0, 4]), np.array([[3], [5]]))}


for _name in MODULES:
    formulas(partial(as_module, _name), name=f"module-{_name}")


@formulas
@jax.enable_x64(True)
def methods_of_a_process():
    model = processes.NonLINAR(3.0, innovations.Poisson(1.3))
    past = np.array([3])

    @jax.jit
    def ask(key):
        return {
            "NonLINAR.cdf": model.cdf(4, past),
            "NonLINAR.forecast": model.forecast(past, 2, support=48)[:, :12],
            "NonLINAR.simulate": model.simulate(key, 8, past=past),
        }

    return ask(jax.random.key(0)) | members(model, "order mean() variance()") | {"NonLINAR.acf": model.acf(2)}


@formulas
@jax.enable_x64(True)
def laws():
    model = gj.GINAR(thinning.Binomial([0.3]), innovations.Poisson(1.3))

    @jax.jit
    def ask(key):
        law = model.law(jnp.array([4.0]), jnp.zeros(0))
        return {
            "GINAR.law log_prob": law.log_prob(3.0),
            "GINAR.law log_tails": law.log_tails(3.0),
            "GINAR.law cumulants": law.cumulants(2),
            "GINAR.law sample": law.sample(key),
        }

    return ask(jax.random.key(0))


@formulas
@jax.enable_x64(True)
def ingarch_module():
    model = processes.INGARCH([0.3], [0.4], mean=1.2, dispersion=0.2)
    weighted = processes.INGARCH(processes.LagWeights(0.8, "geometric", lag_shape=0.6, lags=3), mean=0.7)

    @jax.jit
    def ask(y):
        past = model.past_after(y)
        return {
            "processes.INGARCH log_likelihood": model.log_likelihood(y),
            "INGARCH.past_after": past,
            "INGARCH.log_prob": model.log_prob(3, past),
            "LagWeights log_likelihood": weighted.log_likelihood(y),
        }

    return ask(COUNTS) | members(model, "mean() variance()")


@formulas
@jax.enable_x64(True)
def hidden_modules():
    seen = processes.HiddenGINAR(thinning.Binomial([0.4]), innovations.Poisson(1.3), reporting=0.7)
    pooled = processes.INARMA(0.4, 0.3, innovations.Poisson(1.3))

    @jax.jit
    def ask(y):
        return {
            "processes.HiddenGINAR log_likelihood": seen.log_likelihood(y, at_least=COUNTS == 5, support=48),
            "HiddenGINAR.state_after": seen.state_after(y, support=48)[:12],
            "INARMA.log_likelihood": pooled.log_likelihood(y, support=48),
        }

    return ask(COUNTS) | members(pooled, "mean() variance()")


# The commands


def as_table(series):
    return series.rename("y").reset_index()


@case
def command_inspect():
    facts = on_file(long_panel(2), "inspect --json")
    names = "series names first last step longest missing total largest covariates invalid"
    return {"ginarjax-inspect": {name: facts[name] for name in names.split()}}


@case
def command_joint():
    with tempfile.TemporaryDirectory() as folder:
        DISTRICTS.to_csv(counts := Path(folder) / "counts.csv")
        NEIGHBOURS.to_csv(neighbours := Path(folder) / "neighbours.csv")
        forecasts = Path(folder) / "forecasts.csv"
        flags = "--process ingarch --feedback 0 --distribution poisson --separate mean --steps 2 --csv"
        text = command("joint", counts, "--neighbours", neighbours, "--forecasts", forecasts, *flags.split())
        return {
            "ginarjax-joint --csv": pd.read_csv(io.StringIO(text)),
            "ginarjax-joint --forecasts": pd.read_csv(forecasts),
        }


@case
def command_fit():
    marked = as_table(SALES).assign(out=(SALES == 6).to_numpy(int))
    lines = {
        "ingarch": (as_table(WANDERING), "--process ingarch --distribution nb1 --presample stationary"),
        "link": (as_table(WANDERING), "--process ingarch --distribution poisson --link log"),
        "lag-weights": (as_table(WANDERING), "--process ingarch --order 3 --feedback 0 --lag-weights geometric"),
        "thinning-season": (as_table(WANDERING), "--process ingarch --feedback 0 --season 12 --thinning-season 1"),
        "regime-threshold": (OTHERS["threshold"][0].to_frame(), "--process threshold --regime-threshold 3"),
        "integrate-missing": (as_table(HIDDEN["missing"][0]), "--integrate-missing"),
        "sold-out": (marked, "--column y --sold-out out"),
        "where": (long_panel(2), "--where unique_id=11"),
    }
    return {
        f"ginarjax-fit {name} --csv": on_file(table, f"fit {flags} --csv") for name, (table, flags) in lines.items()
    }


@case
def command_forecast():
    hub = "--hub cases --location south --reference-date 2024-03-02"
    lines = {
        "true-counts": (SHORT, "--reporting 0.7 --true-counts"),
        "hub": (DISTRICTS["south"], hub),
    }
    automatic = on_file(as_table(SHORT), "forecast --auto --season 0 --steps 1 --csv")
    return {"ginarjax-forecast auto": layout(automatic)} | {
        f"ginarjax-forecast {name}": on_file(as_table(y), f"forecast {flags} --steps 1 --csv")
        for name, (y, flags) in lines.items()
    }


@case
def command_simulate():
    flags = "--process ingarch --feedback 0 --distribution poisson --alpha 0.6 --mean 2 -n 12 --seed 4 --json"
    return {"ginarjax-simulate process": json.loads(command("simulate", *flags.split()))}
