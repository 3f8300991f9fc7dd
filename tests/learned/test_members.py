"""Members learn from every row, on any scheduler, and survive a lost worker or a kill."""

import dask
import dask.array
import distributed
import numpy as np
import pytest

import qrff_dask as qd
from qrff_dask.encoders import buffers, members
from qrff_dask.maps.feature_map import map_of
from qrff_dask.maps.learned import training
from tests.learned.tables import mixed_rows, untidy_frame


@pytest.fixture
def streaming(monkeypatch):
    monkeypatch.setattr(buffers, "MAX_RESIDENT_BYTES", 0)
    monkeypatch.setattr(buffers, "_BUFFER_BYTES", 2**17)


def test_streamed_rows_are_all_drawn_and_arrive_mixed(streaming, rng, monkeypatch):
    seen, advance = [], training.advance

    def recording(cycle, member, steps, skipped, *parts):
        seen.append(np.concatenate([part.targets[:, 0] for part in parts]))
        return advance(cycle, member, steps, skipped, *parts)

    monkeypatch.setattr(training, "advance", recording)
    y = np.arange(40_000.0)
    X = np.c_[y, rng.normal(size=40_000)]
    encoder = qd.LearnedRFF(16, effort=0.2).fit(dask.array.from_array(X, 7000), y)
    trained = np.count_nonzero(~map_of(encoder).validation.contains(np.arange(40_000)))
    assert len(np.unique(np.concatenate(seen))) == trained
    assert max(map(len, seen)) < 12_000
    assert max(abs(targets.mean()) for targets in seen) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("streams", [False, True])
def test_a_seed_gives_one_map_of_a_table_on_any_scheduler(streams, cluster, request, monkeypatch):
    if streams:
        request.getfixturevalue("streaming")
        monkeypatch.setattr(buffers, "_STRIPES", 2)
    monkeypatch.setattr(members, "_MIN_BACKUP_SECONDS", 0)
    X, y = untidy_frame(12_000, 0)

    def learn(X):
        return map_of(qd.LearnedRFF(256, effort=0.6).fit(X, y))

    remote = learn(X)
    assert len(remote.coder.projection.members) == 2
    assert len(remote.state["level_pairs"])
    for scheduler in ("synchronous", "threads"):
        with dask.config.set(scheduler=scheduler):
            assert learn(X).fingerprint == remote.fingerprint


def test_effort_scales_the_work_and_the_plan(monkeypatch):
    X, y = mixed_rows(3000, 0)
    steps, advance = {}, training.advance

    def counting(cycle, member, own, *rest):
        steps[effort] = steps.get(effort, 0) + len(own)
        return advance(cycle, member, own, *rest)

    monkeypatch.setattr(training, "advance", counting)
    counts = {}
    for effort in (0.3, 1, 4):
        encoder = qd.LearnedRFF(effort=effort).fit(X, y)
        counts[effort] = len(map_of(encoder).coder.projection.members)
    assert counts == {0.3: 1, 1: 2, 4: 4}
    assert [steps[0.3] / steps[1], steps[4] / steps[1]] == pytest.approx([0.3, 4], rel=0.1)
    assert qd.plan(X, encoder=qd.LearnedRFF()).learn_seconds > 0 == qd.plan(X[:, -3:]).learn_seconds


class Killed(Exception):
    pass


@pytest.mark.slow
@pytest.mark.parametrize("through", ["checkpoint", "store"])
def test_learning_resumes_after_a_kill(through, tmp_path, monkeypatch):
    monkeypatch.setattr(members, "_MIN_BACKUP_SECONDS", 0)
    monkeypatch.setattr(members, "_WORK_PER_BACKUP", 0)
    X, y = untidy_frame(3000, 0, shops=50)
    firsts, advance = [], training.advance

    def run(path, y=y):
        encoder = qd.LearnedRFF(256)
        if through == "store":
            return map_of(qd.write_codes(X, path, y=y, encoder=encoder)).fingerprint
        return map_of(qd.KernelSGDRegressor(encoder=encoder).fit(X, y, checkpoint=path)).fingerprint

    def dying(cycle, member, steps, *rest):
        if steps.start > cycle.steps / 2:
            raise Killed
        return advance(cycle, member, steps, *rest)

    def recording(cycle, member, steps, *rest):
        firsts.append(steps.start / cycle.steps)
        return advance(cycle, member, steps, *rest)

    whole = run(tmp_path / "whole")
    monkeypatch.setattr(training, "advance", dying)
    with pytest.raises(Killed):
        run(tmp_path / "cut")
    monkeypatch.setattr(training, "advance", recording)
    if through == "checkpoint":
        with pytest.raises(qd.StoreError, match="other data"):
            run(tmp_path / "cut", -y)
    assert run(tmp_path / "cut") == whole
    assert min(firsts) > 0.5
    if through == "store":
        assert qd.open_codes(tmp_path / "cut").verify()
        assert not list((tmp_path / "cut").rglob("*member*"))


@pytest.mark.slow
def test_a_lost_worker_costs_only_the_rounds_since_the_last_backup(cluster, monkeypatch):
    monkeypatch.setattr(members, "_MIN_BACKUP_SECONDS", 0)
    monkeypatch.setattr(members, "_WORK_PER_BACKUP", 0)
    X, y = mixed_rows(3000, 0)
    client, restarted = distributed.get_client(), []

    def restart_one(event):
        if (
            event.stage == "learn"
            and event.total
            and event.done > event.total / 2
            and not restarted
        ):
            restarted.append(client.restart_workers([min(client.nthreads())]))

    with distributed.get_task_stream() as stream, qd.progress(restart_one):
        encoder = qd.LearnedRFF().fit(X, y)
    assert restarted
    assert 2 * 8 <= sum("advance" in str(task["key"]) for task in stream.data) <= 2 * 9
    with dask.config.set(scheduler="synchronous"):
        assert map_of(qd.LearnedRFF().fit(X, y)).fingerprint == map_of(encoder).fingerprint
