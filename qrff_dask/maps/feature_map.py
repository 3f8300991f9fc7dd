"""The fitted, immutable map from rows to features, which stores, models and references hold."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from qrff_dask.aliases import Data, Json
from qrff_dask.columns.schema import Schema
from qrff_dask.data.dataset import Layout, take_rows
from qrff_dask.data.digests import digest
from qrff_dask.data.validation import ValidationSet
from qrff_dask.engine.rows import Rows
from qrff_dask.errors import InputError, one_of, real_number, whole_number
from qrff_dask.maps.coder import Coder
from qrff_dask.maps.quantizers import scheme_from_state
from qrff_dask.maps.saving import State, coder_from_state, coder_state, saved_array

if TYPE_CHECKING:
    from qrff_dask.maps.quantizers.public import Quantizer

FIXED, LEARNED = "fixed", "learned"
_FORMAT_VERSIONS = {FIXED: 1, LEARNED: 2}


class LearnedHead(NamedTuple):
    """The head that a map was learned with, from which a later fit can start.

    `weights` is float64 (outputs, p + 1) and acts on decoded rows, with the intercept last. It
    gives numeric targets in their own units, or else the logits of the sorted `labels`.
    """

    weights: np.ndarray
    labels: list[Json] | None


@dataclass(frozen=True, eq=False)
class FeatureMap:
    """A fitted map. Make one with `from_state`, whether the state is new or was saved.

    `state` is all that is saved, and its arrays are read-only. It has the coder's arrays, `kind`,
    the encoder's `settings`, `gamma`, `projection`, `feature_names`, `schema` and any
    `column_keys`.

    A learned map also has its `head`, and the `validation` rows that did not shape it. It has
    neither if fixed features did as well and were kept.
    """

    state: Mapping[str, Json]
    coder: Coder
    layout: Layout
    head: LearnedHead | None = None
    validation: ValidationSet = ValidationSet()  # noqa: RUF009  (it is immutable)

    @classmethod
    def from_state(cls, given: State) -> Self:
        state: State = {"kind": FIXED} | {name: _frozen(value) for name, value in given.items()}
        learned = one_of("kind", state["kind"], _FORMAT_VERSIONS) == LEARNED
        coder = coder_from_state(state, scheme_from_state(state["settings"]["quantizer"]))
        layout = Layout(
            count=coder.columns.count,
            names=tuple(state["feature_names"]) if state["feature_names"] else None,
            schema=Schema.from_json(state["schema"]) if state["schema"] else None,
            keys=tuple(state["column_keys"]) if "column_keys" in state else None,
        )
        if not learned or not real_number("held_out", state["held_out"], 0, 1, or_low=True):
            return cls(state, coder, layout)
        shape = len(state["head"]), coder.n_components + 1
        head = LearnedHead(saved_array(state, "head", np.float64, *shape), state["labels"])
        validation = ValidationSet(whole_number("seed", state["seed"], 0), state["held_out"])
        return cls(state, coder, layout, head, validation)

    def __reduce__(self) -> tuple:
        return self.from_state, (dict(self.state),)

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    @property
    def kind(self) -> str:
        return self.state["kind"]

    @property
    def format_version(self) -> int:
        """The oldest format that can hold it."""
        return _FORMAT_VERSIONS[self.kind]

    @property
    def settings(self) -> dict[str, Json]:
        return self.state["settings"]

    @property
    def schema(self) -> Schema | None:
        return self.layout.schema

    @property
    def gamma(self) -> float | np.ndarray:
        gamma = self.state["gamma"]
        return np.array(gamma) if isinstance(gamma, list) else gamma

    @property
    def quantizer(self) -> "Quantizer":
        from qrff_dask.maps.quantizers.public import quantizer_from_state  # It needs sklearn.

        return quantizer_from_state(self.settings["quantizer"])

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the mathematics. Codes are comparable only if theirs are equal."""
        mathematics = sorted(coder_state(self.coder).items())
        return digest(self.settings["quantizer"], *(value for _, value in mathematics))

    def rows(self, X: Data) -> Rows:
        """Return X as rows, if it has the columns that were fitted."""
        return take_rows(X, self.layout).X

    def widened(self, factor: float) -> Self:
        """Return the map whose kernel's length scale is `factor` times this one's."""
        if self.kind == LEARNED:
            raise InputError("A learned kernel has no bandwidth to vary. Leave out bandwidths=.")
        power = 1 if self.settings["kernel"] == "laplacian" else 2
        gamma = (np.asarray(self.gamma) / factor**power).tolist()
        return self.from_state(
            {**self.state, "scale": self.state["scale"] / factor, "gamma": gamma}
        )


class HoldsMap:
    """A public object that has a feature map once it is fitted. `map_of` reads it."""

    _map: FeatureMap

    def __qrff_schema__(self) -> Schema:
        """Return what `read(like=...)` must match. Bare arrays have only a width and names."""
        layout = map_of(self).layout
        return layout.schema or Schema(layout.count, names=layout.names)


def map_of(holder: HoldsMap) -> FeatureMap:
    """Return the map of an encoder, a store, a model or a reference."""
    try:
        return holder._map  # noqa: SLF001  (keeps maps out of the public API)
    except AttributeError:
        from qrff_dask.unfitted import NotFitted

        name = type(holder).__name__
        raise NotFitted(f"This {name} is not fitted yet. Call fit first.") from None


def layout_state(layout: Layout) -> State:
    return {
        "feature_names": layout.names and list(layout.names),
        "schema": layout.schema and layout.schema.to_json(),
        **({"column_keys": list(layout.keys)} if layout.keys else {}),
    }


def _frozen(value: Json) -> Json:
    if not isinstance(value, np.ndarray):
        return copy.deepcopy(value)
    view = value.view()
    view.flags.writeable = False
    return view
