"""The fitted, immutable map from rows to features, which stores, models and references hold."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from qrff_dask.aliases import Data, Json
from qrff_dask.columns.messages import listed
from qrff_dask.columns.schema import Schema
from qrff_dask.data.dataset import Dataset, Layout, take_rows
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
_THIRD_FORMAT_KEYS = ("typed_columns", "gap_values", "times", "level_keys")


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
    the encoder's `settings`, `gamma`, `projection`, `feature_names`, `schema`, any
    `column_keys`, and `typed_columns` if the coder takes those and not X.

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
        if "stand_ins" in state:
            stand_ins = saved_array(state, "stand_ins", np.float64, 3, coder.columns.count)
            coder = replace(coder, stand_ins=stand_ins)
        layout = _saved_layout(state, coder.columns.count)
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
        needs_third = any(key in self.state for key in _THIRD_FORMAT_KEYS)
        needs_third |= "categorical" in self.settings or "effort" in self.settings
        return 3 if needs_third else _FORMAT_VERSIONS[self.kind]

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
        """Return the rows that the coder takes, if X has the columns that were fitted."""
        return self.layout.rows_of(X if isinstance(X, Dataset) else take_rows(X, self.layout))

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

    def __qrff_takes_gaps__(self) -> bool:
        return map_of(self).layout.takes_gaps


def map_of(holder: HoldsMap) -> FeatureMap:
    """Return the map of an encoder, a store, a model or a reference."""
    try:
        return holder._map  # noqa: SLF001  (keeps maps out of the public API)
    except AttributeError:
        from qrff_dask.unfitted import NotFitted

        name = type(holder).__name__
        raise NotFitted(f"This {name} is not fitted yet. Call fit first.") from None


def layout_state(layout: Layout) -> State:
    """Return what is saved of a layout. A map that takes X needs none of the wide columns."""
    schema = layout.schema if layout.typed else layout.schema and layout.schema.keeping_wide(())
    return {
        "feature_names": layout.names and list(layout.names),
        "schema": schema and schema.to_json(),
        **({"column_keys": list(layout.keys)} if layout.keys else {}),
        **({"typed_columns": True} if layout.typed else {}),
    }


def _saved_layout(state: State, coder_columns: int) -> Layout:
    schema = Schema.from_json(state["schema"]) if state["schema"] else None
    layout = Layout(
        count=coder_columns,
        names=tuple(state["feature_names"]) if state["feature_names"] else None,
        schema=schema,
        keys=tuple(state["column_keys"]) if "column_keys" in state else None,
        takes_gaps=state["kind"] == LEARNED,
    )
    if not state.get("typed_columns"):
        return layout
    if schema is None or len(schema.typed_columns) != coder_columns:
        raise ValueError("the map does not take the typed columns of its schema")
    return replace(layout, count=schema.width, typed=True, lost_in_X=_lost_in_X(state, schema))


def _lost_in_X(state: State, schema: Schema) -> tuple[str, ...]:
    """Describe what a typed map uses that a table's X does not show."""
    lost = []
    if schema.wide:
        lost.append(f"the columns {listed([column.name for column in schema.wide])}")
    if "gap_values" in state:
        lost.append("which numbers are missing")
    if "times" in state:
        lost.append("exact times")
    looked_up = (schema.typed_columns[index] for index in state.get("level_columns", ()))
    if numbers := [column.name for column in looked_up if column.width and not column.categories]:
        lost.append(f"the exact values of {listed(numbers)}, which it takes as categories")
    return tuple(lost)


def _frozen(value: Json) -> Json:
    if not isinstance(value, np.ndarray):
        return copy.deepcopy(value)
    view = value.view()
    view.flags.writeable = False
    return view
