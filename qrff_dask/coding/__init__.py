"""One block's mathematics: kernels, projections, quantizers, packing and compiled loops."""
