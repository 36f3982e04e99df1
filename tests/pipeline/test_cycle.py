"""Parts on a bad day: lost, late, twice and out of order. The truth is the schedule that made them."""

import random
from pathlib import Path

import pytest

from qcstage.io.parts.groups import group_parts
from qcstage.io.parts.part import Chunk, Part
from qcstage.pipeline.volume_queue import Volumes
from qcstage.profile.site import InputTable
from qcstage.volume.model import Instrument, Site

SITE, N_VOLUMES = Site("KXYZ", 48, 11, 0), 10


def sweeps(angles_deg, step_s=25, fields=("Z",)):
    return [(step_s * at, step_s - 3, (angle,), field) for at, angle in enumerate(angles_deg) for field in fields]


# The period, and each part's start, length, angles and moment.
SCHEDULES = {
    "three tasks": (360, [(0, 15, (0.6,), "Z"), (18, 125, (0.6, 1, 2), "ZV"), (148, 165, (4, 8, 16), "ZV")]),
    "moments": (300, [(0, 190, (1, 2, 5), field) for field in "ZDRP"]),
    "sweeps, without rest": (150, sweeps((0.5, 1.5, 3, 6, 12, 20))),
    "from the top": (300, sweeps((25, 12, 6, 3, 1.5, 0.5))),
    "sweeps and moments": (300, sweeps((0.5, 1.5, 4, 9, 20), 40, "ZD")),
    "a repeated tilt": (200, sweeps((0.5, 1.5, 3, 0.5, 5, 8, 12, 19))),
    "a tilt repeated last": (300, sweeps((0.5, 1.5, 3, 6, 12, 0.5))),
}


def scanned(name, rng):
    """For each volume, its parts. A part's name starts with the number of its volume."""
    period_s, schedule = SCHEDULES[name]
    return [
        [
            Part(
                Path(f"{n}_{at}"),
                SITE,
                Instrument(5.3),
                True,
                begin_s + s,
                begin_s + s + length_s,
                angles,
                frozenset(f),
            )
            for at, (s, length_s, angles, f) in enumerate(schedule)
        ]
        for n in range(N_VOLUMES)
        for begin_s in [n * period_s + rng.uniform(0, 2)]
    ]


def arrivals(volumes, rng):
    """Times and parts. The first two volumes show the cycle. One outage may be as long as two volumes."""
    parts = [part for volume in volumes[2:] for part in volume]
    first = rng.randrange(len(parts))
    del parts[first : first + rng.randrange(2 * len(volumes[0]))]
    for _ in range(rng.randrange(4)):
        parts.pop(rng.randrange(len(parts)))
    found = [(part.end_s + rng.uniform(0, 8) + (rng.random() < 0.04) * rng.uniform(0, 400), part) for part in parts]
    found += [(part.end_s + rng.uniform(0, 8), part) for volume in volumes[:2] for part in volume]
    again = [
        (at_s + rng.uniform(0, 500), Part(**vars(part) | {"path": Path(f"{part.path}_again")}))
        for at_s, part in rng.sample(found, 3)
    ]
    return sorted(found + again, key=lambda each: each[0])


def watched(arrived, monkeypatch, **keys):
    """Every group that `watch` would write, on a clock that we turn."""
    monkeypatch.setattr(Path, "exists", lambda _: True)
    now_s, written, left = 0.0, [], list(arrived)
    volumes = Volumes(InputTable(join_parts=True, **keys), lambda: now_s)
    while now_s < arrived[-1][0] + 1000:
        now_s += 5
        while left and left[0][0] <= now_s:
            volumes.add(left.pop(0)[1])
        written += volumes.due(())
    return written


def faults(groups, n_parts):
    names = [([path.name.split("_")[:2] for path in each.paths], each.warnings) for each in groups]
    return [
        each
        for each, warnings in names
        if len({volume for volume, _ in each}) > 1
        or len(set(map(tuple, each))) < len(each)
        or (len(each) < n_parts and not warnings)
    ]


@pytest.mark.parametrize("name", SCHEDULES)
def test_no_output_mixes_two_volumes_or_is_incomplete_in_silence(name, monkeypatch):
    for seed in range(8):
        rng = random.Random(seed)
        volumes = scanned(name, rng)
        arrived = arrivals(volumes, rng)
        in_batch, in_watch = group_parts(part for _, part in arrived), watched(arrived, monkeypatch)
        assert (faults(in_batch, len(volumes[0])), faults(in_watch, len(volumes[0]))) == ([], []), seed
        # Nothing is lost, and no volume is cut in two.
        came = {tuple(part.path.name.split("_")[:2]) for _, part in arrived}
        for groups in (in_batch, in_watch):
            assert {tuple(path.name.split("_")[:2]) for each in groups for path in each.paths} == came, seed
        assert len(in_batch) == len({volume for volume, _ in came}), seed


# Without its start, a first volume can't show that its last tilt is a repeated one.
@pytest.mark.parametrize(("name", "n_missed"), [(name, n) for name in SCHEDULES for n in (0, 2)][:-1])
def test_at_its_real_pace_each_volume_goes_out_once_and_whole(name, n_missed, monkeypatch):
    volumes = scanned(name, random.Random(0))
    del volumes[0][:n_missed]
    written = watched([(part.end_s, part) for volume in volumes for part in volume], monkeypatch)
    assert sorted(sorted(each.paths) for each in written) == [sorted(part.path for part in each) for each in volumes]
    assert [each.n_missing for each in written if not each.paths[0].name.startswith("0_")] == [0] * (N_VOLUMES - 1)
    assert not any(each.warnings for each in written[2:])


def test_a_wait_in_the_profile_is_kept_to(monkeypatch):
    (volume, *_) = scanned("three tasks", random.Random(0))
    written = watched([(part.end_s, part) for part in volume], monkeypatch, max_wait_s=60)
    assert [len(each.paths) for each in written] == [1, 2, 3]


def test_a_link_that_is_down_for_one_cycle_gives_two_volumes_with_warnings():
    volumes = scanned("three tasks", random.Random(0))
    del volumes[3][1:], volumes[4][:1]
    groups = group_parts(part for volume in volumes for part in volume)
    assert [(len(each.paths), each.n_missing) for each in groups[2:6]] == [(3, 0), (1, 2), (2, 1), (3, 0)]


def test_chunks_of_two_volumes_are_not_joined_across_an_outage():
    def chunk(volume, cut):
        start_s, place = 300.0 * volume + 30 * cut, Chunk((cut, 1), (cut, 360), True, cut == 9) if cut else Chunk()
        return Part(Path(f"{volume}_{cut}"), SITE, Instrument(), False, start_s, start_s + 29, (), frozenset(), place)

    kept = [(0, range(10)), (1, range(4)), (2, range(4, 10)), (3, [0, 1, 2, 4, 5, 6, 7, 8, 9])]
    groups = group_parts(chunk(volume, cut) for volume, cuts in kept for cut in cuts)
    assert [(len(each.paths), each.is_complete) for each in groups] == [(10, True), (4, False), (6, False), (9, False)]
