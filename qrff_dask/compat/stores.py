"""What stores that release 1 began need in order to be finished."""

from collections.abc import Callable

from qrff_dask.store.format.manifest import StoreMismatchError
from qrff_dask.store.location.base import Location, Result


def resume_unmarked_replacement(
    staging: Location, write: Callable[[Location], Result]
) -> tuple[Location, Result] | None:
    """Finish the store at `PATH.replacement`, and return its location and the result of `write`.

    Release 1 did not mark the stores that it built for an overwrite. An unmarked store with other
    rows may therefore be a user's own. It is left alone, and None is returned.
    """
    try:
        return staging, write(staging)
    except StoreMismatchError:
        return None
