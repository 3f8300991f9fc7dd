"""Values that many tasks take: a graph holds each once, and a cluster gets large ones apart."""

import inspect
import pickle
import uuid
import weakref
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import cloudpickle
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.typing import Key

if TYPE_CHECKING:
    from distributed import Client, Future

_PIECE_BYTES = 2**22

INLINE_BYTES = 2**17
"""A larger value is kept out of a graph that is sent to a cluster."""

_alive: "weakref.WeakValueDictionary[Key, Shared]" = weakref.WeakValueDictionary()


class Shared(TaskRef):
    """A task argument that becomes `value`. It is tied to no scheduler."""

    def __init__(self, value: object) -> None:
        super().__init__(f"shared-{uuid.uuid4().hex}")
        self.value = value
        self._upload: Future | None = None
        _alive[self.key] = self

    def upload(self, client: "Client") -> None:
        """Put the value on a cluster under this key, once and as small tasks.

        Unlike scattered data these can be run again when a worker dies, and none is big enough to
        burden a graph.
        """
        upload = self._upload
        if upload is None or upload.client is not client or upload.cancelled():
            data, name = cloudpickle.dumps(self.value), self.key
            pieces = [
                client.submit(bytes, data[start : start + _PIECE_BYTES], key=("piece", name, start))
                for start in range(0, len(data), _PIECE_BYTES)
            ]
            self._upload = client.submit(_assemble, *pieces, key=self.key)


class Carried(DataNode):
    """A shared value as a node of a graph, which can so be computed anywhere at any time.

    Dask tells a lazy result nothing of where it is computed until a client pickles its graph. A
    large value is uploaded at that moment, and the graph takes only its key.
    """

    def __init__(self, shared: Shared) -> None:
        super().__init__(shared.key, shared.value)
        self.shared = shared

    @property
    def block_fusion(self) -> bool:
        return True

    def __reduce__(self) -> tuple:
        client = _sender()
        if client is None or pickled_size(self.value) <= INLINE_BYTES:
            return DataNode, (self.key, self.value)
        self.shared.upload(client)
        return Alias, (self.key, self.key)  # Dask's form for a key that the scheduler has.


def shared_in(tasks: Iterable[Task]) -> list[Shared]:
    """The shared values that these tasks take."""
    keys = {key for task in tasks for key in task.dependencies if isinstance(key, str)}
    return [shared for key in keys if (shared := _alive.get(key)) is not None]


def pickled_size(value: object) -> int:
    """Arrays are measured without being copied."""
    buffers: list[pickle.PickleBuffer] = []
    rest = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)


def _sender() -> "Client | None":
    """The client that is pickling a graph for its scheduler in this thread, if any is."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_qualname != "Client._graph_to_futures":
        frame = frame.f_back
    return frame.f_locals["self"] if frame else None


def _assemble(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))
