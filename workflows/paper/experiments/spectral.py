"""The spectral errors Δ₁ and Δ₂ of dithered first-order Sigma-Delta, beside the paper's δ/η."""

from collections.abc import Iterator

import qrff_dask as qd
from workflows.paper.experiments import ridge
from workflows.paper.methods import BITS, Record

RUNS = {"full": 10, "quick": 1}
COMPONENTS = 1024
ROWS = 200


def trial(seed: int, quick: bool) -> Iterator[Record]:
    draw = ridge.problem(seed).draw
    blocks = (2, 16) if quick else (2, 4, 8, 16, 32, 64)
    settings = [(32, 1, qd.Unquantized())] + [
        (bits, block, qd.SigmaDelta(bits, 1, block, dither=True))
        for bits in BITS
        for block in blocks
    ]
    for bits, block, quantizer in settings:
        encoder = draw.encoder(quantizer, COMPONENTS)
        found = qd.diagnose(draw.X, encoder=encoder, sample_rows=ROWS, eta=ridge.PENALTY)
        yield {
            "bits": bits,
            "block": block,
            "delta_1": found.delta_1,
            "delta_2": found.delta_2,
            "bound": found.delta_bound and found.delta_bound / found.eta,
        }
