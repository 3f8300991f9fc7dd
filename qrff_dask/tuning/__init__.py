"""Choose the bandwidth, the quantizer and the penalty on a sample."""
