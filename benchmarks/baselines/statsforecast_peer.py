"""statsforecast as a peer of the league, in an environment of its own.

Its arguments are MODEL FILE SEASON STEPS. MSTL takes several seasons, with commas between them.
"""

import sys
import time

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import IMAPA, MSTL, AutoETS


def main(name, path, season, steps):
    counts, steps = np.loadtxt(path, delimiter=","), int(steps)
    series, times = np.indices(counts.shape).reshape(2, -1)
    table = pd.DataFrame({"unique_id": series, "ds": times, "y": counts.ravel()})
    periods = [int(period) for period in season.split(",")]
    model = {"AutoETS": AutoETS(season_length=periods[0]), "MSTL": MSTL(periods), "IMAPA": IMAPA()}[name]
    level = None if name == "IMAPA" else [95]
    StatsForecast([model], freq=1).forecast(df=table[series < 4], h=steps, level=level)
    start = time.perf_counter()
    found = StatsForecast([model], freq=1, n_jobs=-1).forecast(df=table, h=steps, level=level)
    seconds = np.full((len(counts), 1), time.perf_counter() - start)
    sd = (found.get(f"{name}-hi-95", found[name]) - found[name]) / 1.959964
    np.savetxt(sys.stdout, np.hstack([np.reshape(found[name], (-1, steps)), np.reshape(sd, (-1, steps)), seconds]))


if __name__ == "__main__":
    main(*sys.argv[1:])
