"""What surrounds every command: the scheduler, progress, notices, errors and the result."""

import functools
import json
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import click

import qrff_dask as qd
from qrff_dask.aliases import Facts, StorageOptions
from qrff_dask.cli.help import Section, SectionedCommand, option, options
from qrff_dask.errors import InputError, QrffError
from qrff_dask.facts import HasFacts, facts_of, facts_text, printable

_INTERRUPTED = 130  # The shells' status for Ctrl-C.


def notice(text: object) -> None:
    click.echo(printable(str(text)), err=True)


def last_notice(text: str) -> None:
    """A notice that follows the command's result."""
    click.get_current_context().call_on_close(lambda: notice(text))


def storage() -> StorageOptions:
    """The command's --storage-option values."""
    return click.get_current_context().meta["storage"]


def _keep_storage(context: click.Context, _: click.Parameter, pairs: tuple[str, ...]) -> None:
    context.meta["storage"] = found = {}
    for pair in pairs:
        key, equals, found[key] = pair.partition("=")
        if not equals:
            raise click.BadParameter(f"write KEY=VALUE, got {pair!r}")
        if found[key].lower() in ("true", "false") or found[key].startswith("{"):
            with suppress(ValueError):
                text = found[key]
                found[key] = json.loads(text if text.startswith("{") else text.lower())


_EVERY = options(
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON."),
    option(
        Section.RUNNING,
        "--storage-option",
        multiple=True,
        metavar="KEY=VALUE",
        expose_value=False,
        callback=_keep_storage,
        help="Passed to fsspec for URLs, such as endpoint_url=... or anon=true.",
    ),
)
_COMPUTING = options(
    option(Section.RUNNING, "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler."),
    option(
        Section.RUNNING, "--workers", type=click.IntRange(1), help="Start this many local workers."
    ),
    option(
        Section.RUNNING,
        "--memory-limit",
        metavar="SIZE",
        help="For each of --workers, such as 2GiB.",
    ),
)


def _note_idle_storage(arguments: Iterable[object]) -> None:
    """No error, since a script may give the same options to local and to remote runs."""
    values = (v for value in arguments for v in (value if isinstance(value, tuple) else [value]))
    if storage() and not any("://" in str(value) or "::" in str(value) for value in values):
        notice("--storage-option has no effect: no path is a URL.")


def command(*, computes: bool = True, workers: int | None = None) -> Callable:
    """Make a command of a function that returns facts, or an object that has them.

    `workers` is the size of the cluster that it starts unless told otherwise.
    """

    def decorate(function: Callable[..., Facts | HasFacts]) -> click.Command:
        default = workers

        @functools.wraps(function)
        def run(
            as_json: bool,
            scheduler: str | None = None,
            workers: int | None = None,
            memory_limit: str | None = None,
            **arguments: Any,
        ) -> None:
            try:
                _note_idle_storage(arguments.values())
                with ExitStack() as stack:
                    stack.enter_context(warnings.catch_warnings())
                    warnings.showwarning = lambda message, *_, **__: notice(f"Warning: {message}")
                    if computes:
                        count = workers or (None if scheduler else default)
                        stack.enter_context(_cluster(scheduler, count, memory_limit))
                        stack.enter_context(qd.progress("terminal"))
                    result = function(**arguments)
            except (QrffError, OSError) as error:
                raise click.ClickException(printable(str(error))) from None
            except KeyboardInterrupt:
                notice("Interrupted. Run the same command again to go on.")
                raise SystemExit(_INTERRUPTED) from None
            facts = result if isinstance(result, dict) else facts_of(result)
            if as_json:
                click.echo(json.dumps(facts))
            else:
                click.echo(facts_text(facts) if isinstance(result, dict) else str(result))
            if facts.get("sound") is False:
                raise SystemExit(1)

        # click lists options in the reverse of the order in which they are attached.
        own, run.__click_params__ = list(getattr(run, "__click_params__", [])), []  # type: ignore[attr-defined]
        _EVERY(_COMPUTING(run) if computes else run)
        run.__click_params__ += own  # type: ignore[attr-defined]
        return click.command(cls=SectionedCommand)(run)

    return decorate


@contextmanager
def _cluster(address: str | None, workers: int | None, memory_limit: str | None) -> Iterator[None]:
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
