"""What all commands have in common: help in sections, a cluster, progress, errors and output."""

import functools
import json
import logging
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import click

import qrff_dask as qd
from qrff_dask.aliases import Description, StorageOptions
from qrff_dask.cli.flags import Flags, Section, notice
from qrff_dask.errors import InputError, QrffError
from qrff_dask.formatting import HasDescription, description_of, description_text, printable

_INTERRUPTED_STATUS = 130  # Shells give this status to a command that Ctrl-C has ended.


class _SectionedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for section in Section:
            records = [
                record
                for parameter in self.get_params(ctx)
                if isinstance(parameter, click.Option)
                and getattr(parameter, "section", Section.COMMON) is section
                and (record := parameter.get_help_record(ctx))
            ]
            if records:
                with formatter.section(section.value):
                    formatter.write_dl(records)


def _parse_storage_options(_: click.Context, __: object, pairs: tuple[str, ...]) -> StorageOptions:
    """Return KEY=VALUE pairs as a dict, with booleans and JSON objects parsed."""
    options: StorageOptions = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"write KEY=VALUE, got {pair!r}")
        options[key] = {"true": True, "false": False}.get(text.lower(), text)
        if text.startswith("{"):
            with suppress(ValueError):
                options[key] = json.loads(text)
    return options


_COMMON_OPTIONS = (
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    Section.RUNNING.option(
        "--storage-option",
        "storage_options",
        multiple=True,
        metavar="KEY=VALUE",
        callback=_parse_storage_options,
        help="Passed to fsspec for URLs, such as endpoint_url=... or anon=true.",
    ),
)
_CLUSTER_OPTIONS = (
    Section.RUNNING.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler."),
    Section.RUNNING.option(
        "--workers", type=click.IntRange(1), help="Start this many local workers."
    ),
    Section.RUNNING.option(
        "--memory-limit", metavar="SIZE", help="For each of --workers, such as 2GiB."
    ),
)


def command(*, computes: bool = True, default_workers: int | None = None) -> Callable:
    """Return a decorator that makes a command of a function of `Flags`, and prints its result.

    A command that `computes` takes the options for a cluster and shows progress. It starts
    `default_workers` local workers unless those options say otherwise.
    """

    def decorate(function: Callable[[Flags], Description | HasDescription]) -> click.Command:
        @click.command(cls=_SectionedCommand)
        @functools.wraps(function)
        def run(
            as_json: bool,
            storage_options: StorageOptions,
            scheduler: str | None = None,
            workers: int | None = None,
            memory_limit: str | None = None,
            **arguments: Any,
        ) -> None:
            with _problems_as_messages(), ExitStack() as stack:
                # This is no error, since a script may give the same options to local runs too.
                if storage_options and not re.search("://|::", str(list(arguments.values()))):
                    notice("--storage-option has no effect: no path is a URL.")
                if computes:
                    workers = workers or (None if scheduler else default_workers)
                    stack.enter_context(_cluster(scheduler, workers, memory_limit))
                    stack.enter_context(qd.progress("terminal"))
                result = function(Flags(storage_options=storage_options, **arguments))
            _print_result(result, as_json)

        for add_option in (*_COMMON_OPTIONS, *(_CLUSTER_OPTIONS if computes else ())):
            add_option(run)
        return run

    return decorate


@contextmanager
def _problems_as_messages() -> Iterator[None]:
    """Show warnings, expected errors and Ctrl-C as plain messages, without a traceback."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: notice(f"Warning: {message}")
            yield
    except (QrffError, OSError) as error:
        raise click.ClickException(printable(str(error))) from None
    except KeyboardInterrupt:
        notice("Interrupted. Run the same command again to go on.")
        raise SystemExit(_INTERRUPTED_STATUS) from None


def _print_result(result: Description | HasDescription, as_json: bool) -> None:
    summary = result if isinstance(result, dict) else description_of(result)
    if as_json:
        click.echo(json.dumps(summary))
    else:
        click.echo(description_text(summary) if isinstance(result, dict) else str(result))
    if summary.get("sound") is False:  # A store was found to be damaged.
        raise SystemExit(1)


@contextmanager
def _cluster(address: str | None, workers: int | None, memory_limit: str | None) -> Iterator[None]:
    """Connect to the scheduler at `address` or start local workers. With neither, do nothing."""
    if address and (workers or memory_limit):
        raise InputError("--scheduler uses a cluster as it is. Drop --workers and --memory-limit.")
    if memory_limit and not workers:
        raise InputError("--memory-limit is for the workers of --workers N. Give that too.")
    if not (address or workers):
        yield
        return
    import dask.utils
    import distributed

    with ExitStack() as stack:
        try:
            cluster = address or stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    memory_limit=dask.utils.parse_bytes(memory_limit) if memory_limit else "auto",
                    host="127.0.0.1",
                    protocol="tcp",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    silence_logs=logging.CRITICAL,
                )
            )
            stack.enter_context(distributed.Client(cluster))
        except (ValueError, OSError) as error:
            raise InputError(f"No cluster: {error}. Check --scheduler or --memory-limit.") from None
        try:
            yield
        except distributed.KilledWorker:
            raise QrffError(
                "A task kept killing its worker, most likely for lack of memory. Raise the "
                "workers' memory limit (see `qrff plan`) and run the same command again."
            ) from None
