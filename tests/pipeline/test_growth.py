"""Work grows no faster than the number of files. It is counted in steps, so the machine's speed does not matter."""

import os
import random
import shutil
import sys
import threading
import time
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock, patch

import pytest
import watchfiles

from qcstage import load_profile
from qcstage.errors import FileError, ProfileError, UnreadableError
from qcstage.io import globs
from qcstage.io.parts import groups
from qcstage.io.parts.groups import group_parts
from qcstage.io.parts.part import Part
from qcstage.pipeline.volume_queue import Volumes
from qcstage.pipeline.watch import Watcher
from qcstage.profile.site import InputTable
from qcstage.sources.pairing import reference
from qcstage.sources.satellite import gpm
from qcstage.volume.model import Instrument, Site
from validation.profiles import ALL_STEPS, write_profile

START_S, SITE = 1.7e9, Site("A", 45, 10, 100)


@contextmanager
def counting(work):
    """Adds a step for each line of Python that runs, and for each name that a folder's listing gives."""

    def trace(*_):
        work.steps += 1
        return trace

    def listdir(folder, real=os.listdir):
        work.steps += len(names := real(folder))
        return names

    before = sys.gettrace()
    with patch("os.listdir", listdir):
        sys.settrace(trace)
        try:
            yield
        finally:
            sys.settrace(before)


def steps(function, *arguments):
    with counting(work := SimpleNamespace(steps=0)):
        function(*arguments)
    return work.steps


def part(volume, sweep=0, *, site=SITE, angles_deg=None, path=None, wavelength_cm=5.3, step_s=300):
    start_s, path = START_S + step_s * volume + 30 * sweep, Path(path or f"{volume}_{sweep}")
    facts = site, Instrument(wavelength_cm), True
    return Part(path, *facts, start_s, start_s + 25, angles_deg or (0.5 + sweep,), frozenset("Z"))


def queue_of(n_volumes):
    queue = Volumes(InputTable(join_parts=True), lambda: 0)
    for volume in range(n_volumes):
        queue.add(part(volume, 0))
        queue.add(part(volume, 1))
    return queue


def test_the_start_of_watch_grows_with_the_volumes():
    few, many = (steps(queue_of(n).due, ()) for n in (100, 800))
    assert many < 9 * few


@pytest.mark.parametrize("an_old_part_waits", [False, True])
def test_a_new_part_costs_the_same_however_many_old_ones_there_are(an_old_part_waits):
    def cost(n_volumes):
        queue = queue_of(n_volumes)
        queue.due(())
        if an_old_part_waits:
            queue.add(part(-1))
        queue.add(part(n_volumes))
        return steps(queue.due, ())

    assert cost(820) - cost(100) < 720


def test_deleted_parts_are_forgotten():
    queue = queue_of(200)
    queue.due(())
    queue.forget_deleted()
    assert len(queue._parts) == len(queue._arrived_s) == sum(map(len, queue._slots.values())) < 80
    assert len(queue._slots) <= 2


@pytest.mark.parametrize("what", ["angles", "positions"])
def test_grouping_grows_with_the_files_when_nothing_comes_again(what, monkeypatch):
    monkeypatch.setattr(groups, "_MOST_KINDS", 20, raising=False)
    jitter = random.Random(0).uniform

    def cost(n_volumes):
        parts = [
            part(n, angles_deg=tuple(angle + jitter(-0.3, 0.3) for angle in range(8)))
            if what == "angles"
            else part(n, site=Site("ship", 45 + n / 200, 10, 0))
            for n in range(n_volumes)
        ]
        return steps(group_parts, parts)

    assert cost(600) < 7.5 * cost(100)


@pytest.mark.parametrize(("latitude", "longitude"), [(45, 10), (0, 180), (89.995, 0)])
def test_parts_go_to_the_radars_that_a_plain_loop_finds(latitude, longitude):
    rng = random.Random(0)

    def site():
        north, east = latitude + rng.uniform(-0.005, 0.005), (longitude + rng.uniform(-0.005, 0.005) + 180) % 360 - 180
        return Site("", north if rng.random() < 0.9 else float("nan"), east, 0)

    for _ in range(20):
        left = parts = [part(n, site=site(), wavelength_cm=rng.choice([3.2, 5.3, None])) for n in range(60)]
        radars = []
        while left:
            radars.append([other for other in left if other.is_of_radar(left[0])])
            left = [other for other in left if not other.is_of_radar(left[0])]
        assert list(groups._by_radar(parts)) == radars


class Watch:
    """A watcher on a clock that we turn. Each file that it takes fails with the error."""

    def __init__(self, monkeypatch, n_files, error):
        self.folder, self.now_s, self.changes, self.taken = Path(f"in{n_files}").absolute(), 1000.0, set(), []
        self.folder.mkdir()
        for number in range(n_files):
            Path(self.folder, str(number)).touch()
        monkeypatch.setattr("qcstage.pipeline.watch.time", Mock(monotonic=lambda: self.now_s))
        monkeypatch.setattr(watchfiles, "watch", self._events)
        self.error, self.stop = error, threading.Event()
        self.watcher = Watcher(load_profile(write_profile(ALL_STEPS)), self.folder, Path("out"), 0, print)

    def map(self, _work, paths):
        for path in paths:
            self.taken.append(path)
            yield path, self.error

    def _events(self, *_, **__):
        yield from self.script
        self.stop.set()

    def run(self, script):
        self.script = script
        list(self.watcher.run(self, self.stop, poll=True))


@pytest.mark.parametrize("error", [UnreadableError("taken once"), FileError("tried again later")], ids=str)
def test_a_tick_and_a_new_file_cost_the_same_however_many_files_lie_in_the_folder(monkeypatch, error):
    def cost(n_files):
        watch, work = Watch(monkeypatch, n_files, error), SimpleNamespace(steps=0)

        def script():
            yield set()
            (new := watch.folder / "new").touch()
            with counting(work):
                yield set()
                # Polling also reports the folder, whose time has changed.
                yield {(watchfiles.Change.added, str(new)), (watchfiles.Change.modified, str(watch.folder))}

        watch.run(script())
        assert len(watch.taken) == n_files + 1
        return work.steps

    assert cost(300) < 1.1 * cost(30)


def test_a_new_folder_is_listed_and_a_failed_file_is_tried_again(monkeypatch):
    watch = Watch(monkeypatch, 1, FileError("the disk is full"))

    def script():
        yield set()
        (new := watch.folder / "new").mkdir()
        (new / "a").touch()
        yield {(watchfiles.Change.added, str(new))}
        for _ in range(4):
            watch.now_s += 100
            yield set()

    watch.run(script())
    assert [path.name for path in watch.taken] == ["0", "a", "0", "a"]


def test_a_large_folder_is_listed_less_often(monkeypatch):
    monkeypatch.setattr("qcstage.pipeline.watch._RESCAN_S_A_FILE", 1, raising=False)
    monkeypatch.setattr(os, "walk", walk := Mock(wraps=os.walk))
    watch = Watch(monkeypatch, 100, UnreadableError())

    def script():
        for _ in range(30):
            watch.now_s += 10
            yield set()
        assert walk.call_count == 3

    watch.run(script())


def test_watch_forgets_the_deleted_files_of_another_radar(monkeypatch):
    watch = Watch(monkeypatch, 5, ProfileError("another radar"))

    def script():
        yield set()
        shutil.rmtree(watch.folder)
        watch.now_s += 60
        yield set()

    watch.run(script())
    assert (len(watch.taken), watch.watcher._refused, watch.watcher._taken) == (5, set(), {})


@pytest.fixture
def clock(monkeypatch):
    """It stands still, so that no listing expires."""
    monkeypatch.setattr(globs, "time", clock := Mock(time=time.time, monotonic=lambda: 0), raising=False)
    return clock


def archive(n_files, name):
    """Four files a day, in folders that have been left alone since. Returns their root, and each file's number."""
    root, numbers = Path(str(n_files)).absolute(), {}
    for number in range(n_files):
        path = root / datetime.fromtimestamp(START_S + 21600 * number, UTC).strftime(name).format(
            number, random.Random(number).randrange(10**6)
        )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        os.utime(path, (number, number))
        numbers[str(path)] = number
    for folder, _, _ in os.walk(root):
        os.utime(folder, (0, 0))
    return root, numbers


@pytest.mark.usefixtures("clock")
@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("r_%Y%m%d_%H%M.nc", "*.nc"),
        ("r_%Y-%m-%d_%H%M.nc", "*_%Y-%m-%d_%H*.nc"),
        ("a/{0}.nc", "**/*.nc"),
        ("{1}_{0}.nc", "*.nc"),
    ],
)
def test_the_search_for_a_reference_costs_little_more_in_a_large_archive(monkeypatch, name, pattern):
    def cost(n_files):
        def find(number):
            (path,) = reference.find_reference(root, pattern, START_S + 21600 * number, 120)
            assert numbers[str(path)] == number

        root, numbers = archive(n_files, name)
        monkeypatch.setattr(reference, "_part_at", lambda path, _: part(numbers[path], path=path, step_s=21600))
        for number in range(20, 30):
            find(number)
        return sum(steps(find, number) for number in range(20, 30))

    # Bisection grows a little, but by less than one step for each further file in each of the ten searches.
    assert cost(4100) - cost(100) < 10 * 3000


@pytest.mark.usefixtures("clock")
def test_the_search_for_an_overpass_costs_the_same_in_a_large_archive():
    def cost(n_files):
        def search():
            assert not gpm.candidates(root, "2A*", START_S + 21600 * 20.5, 400)
            assert globs.matches_any(root, "2A*")

        root, _ = archive(n_files, "2A.GPM.Ku.%Y%m%d-S%H%M%S-E%H5959.HDF5")
        search()
        return steps(search)

    assert cost(1000) < 1.1 * cost(100)


def test_a_satellites_file_without_a_date_in_its_name_is_opened_only_for_its_own_day(data):
    shutil.copyfile(data / "satellite/gpm_ku_20141206.h5", "overpass.h5")
    near, far = (datetime(2014, 12, day, 9, 50, tzinfo=UTC).timestamp() for day in (6, 9))
    assert [len(gpm.candidates(Path.cwd(), "*.h5", time_s, 400)) for time_s in (near, far)] == [1, 0]


@pytest.mark.parametrize("pattern", ["*/*/*.nc", "**/*.nc", "**"])
@pytest.mark.parametrize("new", ["a/b/new.nc", "a/c/new.nc", "d/e/new.nc"])
def test_a_kept_listing_hides_no_new_file(clock, pattern, new):
    def is_found(name):
        return str(root / name) in globs.files_around(root, pattern, START_S, 0).paths

    root, _ = archive(3, "a/b/{0}.nc")
    assert is_found("a/b/0.nc")
    # A mount that never changes a folder's time.
    (root / "a/b/quiet.nc").touch()
    os.utime(root / "a/b", (0, 0))
    clock.monotonic = lambda: 1
    assert is_found("a/b/quiet.nc")
    (root / new).parent.mkdir(parents=True, exist_ok=True)
    (root / new).touch()
    assert is_found(new)
    # A file system whose times are coarse.
    before = (root / new).parent.stat()
    (root / new).with_name("soon.nc").touch()
    os.utime((root / new).parent, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert is_found(Path(new).with_name("soon.nc"))
