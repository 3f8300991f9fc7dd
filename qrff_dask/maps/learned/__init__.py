"""Learning a map from a sample: embeddings, one projection, sines and cosines, and a linear head.

`variables` turns columns into positions in embedding tables, and `network` is the model with its
gradient. `training` runs Adam on it, and `export` turns the result into the parts of a feature map.
"""
