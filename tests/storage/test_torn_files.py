"""Power cuts, and reads that a write overtakes."""

import itertools
import os
from pathlib import Path

import h5py
import numpy as np
import pytest

import aggsim
from aggsim.config.loading import load_spec
from aggsim.errors import Interrupted
from aggsim.simulation import run_to_file
from aggsim.storage import layout, reader, writer
from aggsim.storage.replacing import write_text
from scripts.load_growing import is_start_of
from tests.helpers import experiment


@pytest.fixture
def calls(monkeypatch):
    """What reaches the system: (call, inode, offset, bytes)."""
    log, pwrite, fsync, replace = [], os.pwrite, os.fsync, Path.replace

    def write(descriptor, data, offset):
        log.append(("write", os.fstat(descriptor).st_ino, offset, bytes(data)))
        return pwrite(descriptor, data, offset)

    def sync(descriptor):
        log.append(("sync", os.fstat(descriptor).st_ino, 0, b""))
        fsync(descriptor)

    def rename(draft, path):
        log.append(("rename", draft.stat().st_ino, 0, b""))
        return replace(draft, path)

    monkeypatch.setattr(os, "pwrite", write)
    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(Path, "replace", rename)
    return log


def applied(image, writes):
    image = bytearray(image)
    for offset, data in writes:
        image.extend(bytes(max(0, offset - len(image))))
        image[offset : offset + len(data)] = data
    return image


def power_cuts(calls, path):
    """Images from the rename on. A disk may keep any of the writes since the last sync."""
    safe, loose, is_named = b"", [], False
    for call, inode, offset, data in calls:
        if inode != path.stat().st_ino:
            continue
        if call == "write":
            loose.append((offset, data))
            continue
        is_named |= call == "rename"
        if is_named:
            for kept in (loose[1:], loose[-1:], loose[::2])[: max(1, len(loose))]:
                yield applied(safe, kept)
        if call == "sync":
            safe, loose = applied(safe, loose), []
    assert not loose


@pytest.mark.parametrize("stop", [0.26, 1])
def test_a_power_cut_leaves_a_true_file_and_the_end_is_on_disk(stop, calls, monkeypatch):
    monkeypatch.setattr(layout, "_SNAPSHOT_CHUNK_VALUES", 2)  # the index splits
    monkeypatch.setattr(writer, "SNAPSHOT_DELAY_FACTOR", 1e9)  # snapshots are saved together
    spec, path = experiment(cells=40, final_time=0.3, output={"snapshots": 5}), Path("out.h5")
    whole = aggsim.run(spec)
    try:
        run_to_file(load_spec(spec), path, progress=lambda t: t > stop * 0.9)
    except Interrupted:
        assert aggsim.load(path).status == "interrupted"
    for image in power_cuts(list(calls), path):
        Path("cut.h5").write_bytes(image)
        left = aggsim.load("cut.h5")
        assert is_start_of(left, whole) and left.history["t"][-1] >= left.t[-1]
        restart = reader.read_restart(Path("cut.h5"), left)
        assert restart.t in left.history["t"]
        assert restart.rho.max() == whole.history["max_density"][whole.history["t"] == restart.t]
    assert (restart.t > left.t[-1]) == (stop < 1)


@pytest.mark.parametrize("name", ["out.h5", "table.csv"])
def test_a_file_is_synced_before_its_rename_and_its_folder_after(name, calls):
    aggsim.run(experiment(), name) if name == "out.h5" else write_text(Path(name), "a,b\n")
    events, file = [call[:2] for call in calls], os.stat(name).st_ino
    index = events.index(("rename", file))
    assert (events[index - 1], events[index + 1]) == (("sync", file), ("sync", os.stat(".").st_ino))


def test_quick_snapshots_share_their_syncs(calls, monkeypatch):
    monkeypatch.setattr(writer, "SNAPSHOT_DELAY_FACTOR", 1e9)
    assert len(aggsim.run(experiment(output={"snapshots": 200}), "out.h5").t) == 200
    assert sum(call[0] == "sync" for call in calls) < 100


def test_a_slow_run_saves_each_snapshot_at_once(monkeypatch):
    monkeypatch.setattr(writer.time, "monotonic", itertools.count().__next__)
    monkeypatch.setattr(writer, "HISTORY_SECONDS", 1)
    spec, counts = load_spec(experiment(output={"snapshots": 9})), set()
    run_to_file(spec, Path("out.h5"), progress=lambda _: counts.add(len(aggsim.load("out.h5").t)))
    assert counts >= set(range(2, 10))


def test_a_read_that_a_write_overtakes_is_right(monkeypatch):
    monkeypatch.setattr(layout, "_SNAPSHOT_CHUNK_VALUES", 1)  # each snapshot splits the index
    monkeypatch.setattr(writer, "SNAPSHOT_DELAY_FACTOR", 0)
    monkeypatch.setattr(reader.time, "sleep", lambda _: None)
    spec, path, images = load_spec(experiment(cells=60)), Path("out.h5"), {}

    def keep(_):
        images[len(aggsim.load(path).t)] = path.read_bytes()

    run_to_file(spec, path, progress=keep)
    keep(0)
    whole, readinto = aggsim.load(path), reader._LiveFile.readinto

    def overtaken(self, buffer):
        count = readinto(self, buffer)
        if bytes(buffer[:4]) == b"TREE" and next(nodes) == moment:
            path.write_bytes(images[3])
        return count

    for moment in range(6):  # noqa: B007
        path.write_bytes(images[2])
        result, nodes = reader.open_result(path), itertools.count()
        with monkeypatch.context() as patch:
            patch.setattr(reader._LiveFile, "readinto", overtaken)
            np.testing.assert_array_equal(result.rho, whole.rho[:2])


def test_a_missing_chunk_is_damage_and_a_chunk_of_zeros_is_not():
    aggsim.run(experiment(), "out.h5")
    with h5py.File("out.h5", "r+") as file:
        file["rho"][2] = 0
    assert not aggsim.load("out.h5").rho[2].any()
    with h5py.File("out.h5", "r+") as file:
        for length in (2, 3):
            file["rho"].resize(length, axis=0)
    with pytest.raises(aggsim.InputError, match="is damaged"):
        aggsim.load("out.h5")
