"""The commands that use a model: to predict, and to be judged."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click

import qrff_dask as qd
from qrff_dask.aliases import Facts
from qrff_dask.cli import flags as f
from qrff_dask.cli.session import command, notice, storage
from qrff_dask.errors import InputError
from qrff_dask.facts import Described, aligned_text, facts_text, value_text

if TYPE_CHECKING:
    from qrff_dask.learn.linear import LinearClassifier, LinearRegressor


def _predictor(path: str) -> "LinearClassifier | LinearRegressor":
    from qrff_dask.learn.linear import LinearClassifier, LinearRegressor

    model = qd.load_model(path, storage_options=storage())
    if not isinstance(model, LinearClassifier | LinearRegressor):
        raise InputError(f"{path} is a {type(model).__name__}, which does not predict.")
    return model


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

    check_output(output, inputs)
    fitted = _predictor(model)
    if probabilities and not hasattr(fitted, "predict_proba"):
        raise InputError("--probabilities needs a classifier trained by sgd with log_loss.")
    if deviations and not isinstance(fitted, qd.KernelRidge):
        raise InputError("--deviations needs a regressor trained with --solver ridge.")
    data = f.data_from(inputs, flags, like=fitted, target=False)
    Predictions(
        fitted, data, keep=flags["keep"], probabilities=probabilities, deviations=deviations
    ).write(output)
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
    from qrff_dask.learn.base import scores_of
    from qrff_dask.learn.linear import LinearClassifier
    from qrff_dask.learn.measures import classifier_measures
    from qrff_dask.learn.scoring import unseen_text

    fitted = _predictor(model)
    data = f.data_from(inputs, flags, like=fitted)
    if not isinstance(data, qd.CodeStore):
        f.require_targets(data)
    if not isinstance(fitted, LinearClassifier):
        return Evaluation(scores_of(fitted, data))
    measures = classifier_measures(fitted, data)
    if warning := unseen_text(measures):
        notice(f"Warning: {warning}")
    return Evaluation(measures)
