"""Learning a map: embeddings, one projection, sines and cosines, and a linear head.

`variables` turns `raw` rows into positions in tables of embeddings, and `pairs` adds tables for
pairs of columns. `network` is the model with its gradient. `training` trains one member of the map,
for as long as `schedule` says. `export` joins the members into the parts of one feature map.
"""
