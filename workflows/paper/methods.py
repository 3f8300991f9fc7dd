"""The methods that are compared, and the features that each gives."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import qrff_dask as qd

Record = dict[str, Any]
BITS = (1, 2, 3)


@dataclass(frozen=True)
class Shaping:
    """What the paper tunes for each experiment: Sigma-Delta's two blocks, β and its block."""

    first_order_block: int
    second_order_block: int
    beta: float
    beta_block: int

    def quantizers(self, bits: int) -> dict[str, Any]:
        """Every method that quantizes both sides of the kernel, at `bits` bits a cosine."""
        found = {
            "stochastic": qd.Stochastic(bits),
            "sigma-delta-1": qd.SigmaDelta(bits, order=1, block=self.first_order_block),
            "sigma-delta-2": qd.SigmaDelta(bits, order=2, block=self.second_order_block),
            "beta": qd.Beta(bits, self.beta, self.beta_block),
            "lloyd-max": qd.LloydMax(bits),
            # An angle gives two components, so twice the bits match the others' width and size.
            "phase": qd.Phase(2 * bits),
        }
        if bits == 1:
            found["universal"] = qd.Nearest(1)
            # The paper's formulas have no input scale, which matters most at one bit.
            found["beta-unscaled"] = qd.Beta(1, self.beta, self.beta_block, scale=1)
        return found


@dataclass(frozen=True)
class Draw:
    """One draw of the random features for the rows X. Methods of equal m share its frequencies."""

    X: np.ndarray
    gamma: float
    seed: int

    def encoder(self, quantizer: Any, n_components: int) -> Any:
        return qd.QuantizedRFF(
            n_components,
            quantizer=quantizer,
            gamma=self.gamma,
            projection="gaussian",
            random_state=self.seed,
        ).fit(self.X)

    def of_cosines(self, quantizer: Any, m: int) -> Any:
        """The encoder that condenses m cosines."""
        p, spare = divmod(m, getattr(quantizer, "block", 1))
        if spare:
            raise ValueError(f"m must be a multiple of the block of {quantizer!r}, got {m}.")
        return self.encoder(quantizer, p)

    def encoders(self, shaping: Shaping, m: int) -> Iterator[tuple[Record, Any]]:
        """Each fully quantized method's label and encoder, at every bit depth."""
        for bits in BITS:
            for method, quantizer in shaping.quantizers(bits).items():
                encoder = self.of_cosines(quantizer, m)
                yield label(method, bits, m, encoder), encoder

    def plain(self, m: int) -> tuple[Record, Any]:
        encoder = self.encoder(qd.Unquantized(), m)
        return label("float", 32, m, encoder), encoder

    def rounded(self, bits: int, m: int) -> np.ndarray:
        """The quantized side of the semi-quantized estimate, whose other side is `plain`.

        At one bit their product is π/(2m)·⟨z(x), sign z(y)⟩.
        """
        quantizer = qd.Nearest(bits)
        return self.encoder(quantizer, m).transform(self.X) / quantizer.gain


def label(method: str, bits: int, m: int, encoder: Any) -> Record:
    return {"method": method, "bits": bits, "m": m, "stored": 8 * encoder.bytes_per_row_}


def semi(plain: Record, method: str, bits: int) -> Record:
    """A semi-quantized method needs the float features, and is charged for storing them."""
    return plain | {"method": method, "bits": bits}
