"""Making sure that a cluster runs the same release of this package as its client."""

import sys
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from qrff_dask.engine.scheduler import workers_of
from qrff_dask.errors import QrffError

if TYPE_CHECKING:
    from distributed import Client

_SCHEDULER = "the scheduler"  # It unpickles the graph, so it needs the package too.
_MOST_NAMED = 5

_cleared: "weakref.WeakKeyDictionary[Client, set[str]]" = weakref.WeakKeyDictionary()


def require_same_release(client: "Client") -> None:
    """Each process is asked once. One that cannot be asked gets the benefit of the doubt."""
    cleared, workers = _cleared.setdefault(client, set()), workers_of(client)
    ours = sys.modules["qrff_dask"].__version__
    found = dict.fromkeys({_SCHEDULER, *workers} - cleared, ours)
    if new := [address for address in found if address != _SCHEDULER]:
        found |= client.run(_question(), workers=new, on_error="ignore")
    if _SCHEDULER in found:
        with suppress(ValueError):  # It may be set up to refuse functions.
            found[_SCHEDULER] = client.run_on_scheduler(_question())
    cleared |= {place for place, release in found.items() if release == ours}
    others = [
        f"{_name(place, workers)} has {release or 'none'}"
        for place, release in sorted(found.items())
        if release != ours
    ]
    if others:
        more = f", and {len(others) - _MOST_NAMED:,} more" if others[_MOST_NAMED:] else ""
        raise QrffError(
            f"This process has qrff_dask {ours}, but {', '.join(others[:_MOST_NAMED])}{more}. "
            "Install the same release on the whole cluster, and restart it."
        )


def _name(place: str, workers: dict[str, dict]) -> str:
    if place == _SCHEDULER:
        return place
    name = workers[place]["name"]
    return f"worker {place}" if name == place else f"worker {name} at {place}"


def _question() -> Callable[[], str | None]:
    # A local function is pickled by value, so it runs where the package is missing or older.
    def release() -> str | None:
        try:
            return __import__("qrff_dask").__version__
        except ImportError:
            return None

    return release
