"""The benchmark command. docs/benchmarks.md gives its figures and the protocol for --peer."""

import importlib
import os
import subprocess
import sys
import tempfile

import click

#: Each part, and the folder that holds it.
PARTS = {
    "gradients": "speed",
    "researcher": "speed",
    "latency": "speed",
    "release": "speed",
    "batches": "speed",
    "panels": "speed",
    "others": "speed",
    "families": "speed",
    "epidemics": "speed",
    "hidden": "speed",
    "singles": "speed",
    "kernel": "speed",
    "forecasts": "speed",
    "league": "accuracy",
    "scale": "speed",
    "reading": "speed",
    "versions": "speed",
    "a100": "speed",
    "study": "speed",
}
PARTS_WITH_ROWS = ("gradients", "latency", "release")


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--peer", multiple=True, metavar="NAME=COMMAND", help="An outside program to run beside us.")
@click.option("--row", multiple=True, metavar="PATTERN", help="Only these rows of `gradients`, `latency` or `release`.")
def main(parts, peer, row):
    """Check that the answers agree, then time them. By default all parts run."""
    if row and not (len(parts) == 1 and parts[0] in PARTS_WITH_ROWS):
        raise click.UsageError("--row goes with one part: gradients, latency or release")
    if len(parts) == 1:
        peers = dict(text.split("=", 1) for text in peer)
        # These fit other models than the peers of the batches do.
        others = {name: peers.pop(name) for name in ("hhh4", "tscount", "statsforecast", "rinarma") if name in peers}
        arguments = {
            "batches": [peers],
            "epidemics": [others],
            "league": [others],
            "hidden": [others],
        } | {part: [row] for part in PARTS_WITH_ROWS}
        # Code that an earlier run left in the user's cache would shorten the cold times.
        with tempfile.TemporaryDirectory() as cache:
            os.environ["XDG_CACHE_HOME"] = cache
            importlib.import_module(f"{PARTS[parts[0]]}.{parts[0]}").run(*arguments.get(parts[0], []))
        return
    # A process for each part keeps their memory and their compilations apart.
    for part in parts or PARTS:
        print(f"\n# {part}", flush=True)
        subprocess.run([sys.executable, __file__, part, *(f"--peer={text}" for text in peer)], check=True)


if __name__ == "__main__":
    main()
