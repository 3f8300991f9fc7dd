"""The workflows that disturb a job, at a small size."""

import subprocess
import sys
from argparse import Namespace

import pytest

from workflows.cluster import hosts, network
from workflows.cluster.storage import ROOT


@pytest.mark.slow
def test_a_short_soak():
    command = [
        sys.executable,
        "-m",
        "workflows.cluster.soak",
        "--kills",
        "17",
        "--s3-share",
        "0.06",
    ]
    assert "All 17 reruns" in subprocess.check_output(command, cwd=ROOT, text=True, timeout=600)


@pytest.mark.slow
def test_hosts_are_separate_and_have_no_way_out():
    if not network.can_build():
        pytest.skip(f"needs root and {network.PACKAGES}")
    with network.network_of(["a", "b"]) as built:
        a, b = built.hosts.values()
        a.shell('touch here "$TMPDIR/here"')
        assert b.shell(f"hostname; find {a.folder.parent} -type f").split() == ["b"]
        assert [line.split()[0] for line in a.shell("ip route").splitlines()] == ["10.77.0.0/24"]


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({}, ""),
        ({"result": {"sound": True, "shard_bytes": 11}}, "differ"),
        ({"round_trip": 1}, "not delayed"),
        ({"hosts_at_end": 4}, "not cut off"),
        ({"written": 0}, "did not write"),
    ],
)
def test_the_run_across_hosts_can_fail(change, fault):
    run = {"result": {"sound": True, "shard_bytes": 10}, "hosts": 4, "round_trip": 41}
    cut = run | {"hosts_at_end": 3, "written": 10} | change
    found = " ".join(hosts.faults_in([run, run, cut], Namespace(workers=4, delay=20)))
    assert fault in found
    assert bool(found) == bool(fault)
