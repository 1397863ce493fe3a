"""The limits on the arguments that set a size. The manual's page on limits has them all in one table."""

#: The most lags that a model may have, and the longest of them.
MOST_LAGS = 2000
LONGEST_LAG = 100_000
LARGEST_COUNT = 1_000_000
LONGEST_SEASON = 1_000_000
MOST_HARMONICS = 500
#: The most columns of covariates, with those that categories become.
MOST_COVARIATES = 2000
#: The longest horizon of a forecast.
MOST_STEPS = 1000
#: The most series that a bootstrap refits, and that a study does at one length.
MOST_REFITS = 100_000
MOST_STUDIED = 10_000_000
#: The most counts that one call simulates and holds.
MOST_DRAWS = 250_000_000
#: The most models that `select` compares.
MOST_CANDIDATES = 2000
MOST_BINS = 1000
#: The most nodes of the fixed rule.
MOST_NODES = 20_000
#: The longest table of a family whose pmf is normalised by summing.
MOST_TERMS = 2**26
#: The largest count that a sum over hidden counts may have to reach.
LARGEST_HIDDEN = 50_000
#: The most steps of `train`, and the most transitions in one of them.
MOST_UPDATES = 10_000_000


def check_product(what: str, size: int, limit: int, remedy: str) -> None:
    """Raise a ValueError if a size that several arguments make together is above its limit."""
    if size > limit:
        raise ValueError(f"{what} come to {size:,}, which is above the limit of {limit:,}; {remedy}")
