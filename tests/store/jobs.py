"""Whole jobs, and a way to have one killed just before or after one of its renames."""

import itertools
import os
import signal
import sys
from unittest import mock

import numpy as np

import qrff_dask as qd
from qrff_dask.engine import scheduler

X = np.random.default_rng(0).normal(size=(3500, 4))
Y = X[:, 0] * X[:, 1] > 0
Encoder, Classifier, write_codes = qd.QuantizedRFF, qd.KernelSGDClassifier, qd.write_codes


def encode(folder):
    return write_codes(X[:2000], folder / "codes", encoder=Encoder(128), y=Y[:2000])


def append(folder):
    qd.open_codes(folder / "codes").append(X[2000:], Y[2000:], start=2000)


def overwrite(folder):
    write_codes(X[2000:], folder / "codes", encoder=Encoder(64), overwrite=True)


def train(folder):
    model = Classifier(max_epochs=4, buffer_rows=512)
    model.fit(qd.open_codes(folder / "codes"), checkpoint=folder / "checkpoint")
    model.save(folder / "model")


def _run(job, folder, at_moment):
    moments = itertools.count()

    def watched(function):
        def call(source, path):
            ours = str(path).startswith(str(folder))
            ours and at_moment(next(moments))
            function(source, path)
            ours and at_moment(next(moments))

        return call

    # Heartbeats and the pace of checkpoints follow the clock, and would make the count vary.
    with (
        mock.patch.multiple(os, **{n: watched(getattr(os, n)) for n in ("replace", "rename")}),
        mock.patch.object(scheduler, "_BLOCK_BYTES", 2**16),
        mock.patch("qrff_dask.solvers.checkpoint._WORK_PER_SAVE", 0),
        mock.patch("qrff_dask.store.write.lease._HEARTBEAT_SECONDS", 1e6),
        mock.patch("qrff_dask.store.write.activity._EVERY_SECONDS", 1e6),
    ):
        globals()[job](folder)
    return next(moments)


def count_moments(job, folder):
    return _run(job, folder, lambda moment: None)


def die_at(job, folder, moment, signal_number):
    # A test run that a shell has put in the background inherits an order to ignore Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        _run(job, folder, lambda now: now == moment and os.kill(os.getpid(), signal_number))
    except KeyboardInterrupt:
        sys.exit(130)
