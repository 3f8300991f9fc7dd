"""The commands that use a model: to predict, and to be judged."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn, cast

import click

import qrff_dask as qd
from qrff_dask.aliases import Facts
from qrff_dask.cli import flags as f
from qrff_dask.cli.session import command, notice, storage
from qrff_dask.errors import InputError
from qrff_dask.facts import Described, aligned_text, facts_text, value_text

if TYPE_CHECKING:
    from qrff_dask.columns.table import Table


def _refuse_other_model(path: str) -> NoReturn:
    kind = type(qd.load_model(path, storage_options=storage())).__name__
    raise InputError(f"{path} is a {kind}, which does not predict.")


@command()
@click.argument("model")
@click.argument("inputs", nargs=-1, required=True, metavar="STORE | INPUT...")
@click.option("-o", "--output", required=True, metavar="FILE", help=".csv, .parquet or .zarr.")
@click.option("--keep", metavar="COL", multiple=True, help="Copy this column, such as an id.")
@click.option("--probabilities", is_flag=True, help="Add a column for each class.")
@click.option("--deviations", is_flag=True, help="Add a ridge regressor's standard deviation.")
@f.file_options
def predict(
    model: str,
    inputs: tuple[str, ...],
    output: str,
    probabilities: bool,
    deviations: bool,
    **flags: Any,
) -> Facts:
    """Write one prediction for each input row, in order."""
    from qrff_dask.cli.predictions import Predictions, check_output
    from qrff_dask.estimators.outputs import SavedPredictor
    from qrff_dask.store.location import locate

    check_output(output, inputs)
    fitted = SavedPredictor.at(locate(model, storage())) or _refuse_other_model(model)
    if probabilities and not fitted.has_probabilities:
        raise InputError("--probabilities needs a classifier trained by sgd with log_loss.")
    if deviations and fitted.kind != "KernelRidge":
        raise InputError("--deviations needs a regressor trained with --solver ridge.")
    data = f.data_from(inputs, flags, like=fitted, target=False)
    predictions = Predictions(fitted, len(data))
    if deviations:
        ridge = cast(qd.KernelRidge, qd.load_model(model, storage_options=storage()))
        both = ridge.predict(data, return_std=True)
        predictions.add("prediction", both[0])
        predictions.add("deviation", both[1])
    else:
        predictions.add("prediction", fitted.predict(data))
    if probabilities:
        predictions.add_probabilities(fitted.probabilities(data))
    if flags["keep"]:
        predictions.keep(cast("Table", data), flags["keep"])
    predictions.write(output)
    return {"path": output, "rows": len(data)}


@dataclass(frozen=True)
class Evaluation(Described):
    """As text, the confusion table follows the measures that have something to say."""

    measures: Facts

    def _facts(self) -> Facts:
        return self.measures

    def __str__(self) -> str:
        unseen, confusion = self.measures.get("unseen_label_rows"), self.measures.get("confusion")
        text = facts_text(self.measures | {"unseen_label_rows": unseen or None, "confusion": None})
        if not confusion:
            return text
        rows = [["true \\ predicted", *confusion]]
        rows += [[label, *counts.values()] for label, counts in confusion.items()]
        return f"{text}\n{aligned_text([[value_text('', cell) for cell in row] for row in rows])}"


@command()
@click.argument("model")
@click.argument("inputs", nargs=-1, required=True, metavar="STORE | INPUT...")
@f.file_options
def evaluate(model: str, inputs: tuple[str, ...], **flags: Any) -> Evaluation:
    """Score a model on rows whose targets are known.

    The baseline is the accuracy of the commonest class among these rows, or the RMSE of their mean.
    """
    from qrff_dask.estimators.base import scores_of
    from qrff_dask.estimators.linear import LinearClassifier, LinearRegressor
    from qrff_dask.estimators.measures import classifier_measures
    from qrff_dask.estimators.scoring import unseen_text

    fitted = qd.load_model(model, storage_options=storage())
    if not isinstance(fitted, LinearClassifier | LinearRegressor):
        _refuse_other_model(model)
    data = f.data_from(inputs, flags, like=fitted)
    if not isinstance(data, qd.CodeStore):
        f.require_targets(data)
    if not isinstance(fitted, LinearClassifier):
        return Evaluation(scores_of(fitted, data))
    measures = classifier_measures(fitted, data)
    if warning := unseen_text(measures):
        notice(f"Warning: {warning}")
    return Evaluation(measures)
