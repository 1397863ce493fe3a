"""The command line."""

import os
import sys
import threading
import warnings
from typing import Any

import click

from .._core.compile import cache
from .._core.compile.executables import THREAD_NAME
from .._core.text import printable
from . import demo, gpu, inspection, panels, series, simulations
from .flags import as_flags, note


class _Group(click.Group):
    """Turns the library's errors and warnings into one line each, in the command line's own words."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Run as a program. After Ctrl-C, Python would not exit until XLA had finished what it was compiling."""
        try:
            return super().__call__(*arguments, **options)
        except SystemExit as end:
            is_busy = any(thread.name.startswith(THREAD_NAME) for thread in threading.enumerate())
            if isinstance(end.__context__, click.Abort) and is_busy:
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(1)
            raise

    def invoke(self, ctx: click.Context) -> object:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: note(message)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError) as error:
                raise click.ClickException(printable(as_flags(error), keep="\n")) from None


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.option(
    "--no-cache",
    is_flag=True,
    envvar=cache.OFF_SWITCH,
    show_envvar=True,
    help="Keep no compiled code in the user's cache folder.",
)
@click.version_option(package_name="ginarjax")
@click.pass_context
def main(context: click.Context, no_cache: bool) -> None:
    """Fit GINAR(p) models to count time series, and forecast them."""
    if no_cache:
        context.with_resource(cache.switched_off())


for command in (
    demo.demo,
    inspection.inspect,
    series.fit,
    series.select,
    series.forecast,
    panels.batch,
    panels.joint,
    simulations.simulate,
    simulations.study,
    gpu.check_gpu,
):
    main.add_command(command)
