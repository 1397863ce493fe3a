"""The candidates of `auto`, their weights, and the forecasts of their mixture.

`fitting` fits the candidates, `record` weights them, and `one_step`, `future` and `forecasts` mix their forecasts.
The main candidate is `smoothing`. `history` computes its predictors, `estimation` runs its fit, and `noise` is its
distribution. The other candidates are the processes in `candidates`. docs/auto.md describes the method.
"""
