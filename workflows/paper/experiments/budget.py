"""The ridge and SVM problems at equal stored bits, with the library's defaults among the settings.

This is no experiment of the paper: it is the evidence for choosing a quantizer.
"""

from collections.abc import Iterator

import qrff_dask as qd
from workflows.paper.experiments import ridge, svm
from workflows.paper.methods import Record

RUNS = {"full": 30, "quick": 1}
QUANTIZERS = {
    "Unquantized()": qd.Unquantized(),
    "Stochastic(1)": qd.Stochastic(1),
    "Nearest(1)": qd.Nearest(1),
    "SigmaDelta()": qd.SigmaDelta(),
    "Beta()": qd.Beta(),
    "LloydMax(1)": qd.LloydMax(1),
    "LloydMax(2)": qd.LloydMax(2),
    "Phase(4)": qd.Phase(4),
    "Phase(6)": qd.Phase(6),
}


def trial(seed: int, quick: bool) -> Iterator[Record]:
    budget = 192 if quick else 960
    regression, digits = ridge.problem(seed), svm.problem(seed)
    for name, quantizer in QUANTIZERS.items():
        p = int(budget / quantizer.bits_per_component)
        encoder = regression.draw.encoder(quantizer, p)
        yield {
            "quantizer": name,
            "stored": 8 * encoder.bytes_per_row_,
            "components": p,
            "bits_per_component": quantizer.bits_per_component,
            "gain": quantizer.gain,
            "noise": quantizer.noise,
            "ridge": regression.score(encoder),
            "svm": digits.score(digits.draw.encoder(quantizer, p)),
        }
