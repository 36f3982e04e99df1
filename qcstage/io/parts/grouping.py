"""Which files are the parts of one volume. What they hold decides, never their names."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from qcstage.io.parts.cycle import first_guess, volumes_of
from qcstage.io.parts.part import Chunk, Group, Part
from qcstage.io.readers.parts import SAME_RAY_S

HINT = (
    "some files look like the parts of one volume, and each was taken alone; to join them, set input.join_parts = true"
)

# No NEXRAD volume is shorter, so chunks that lie nearer together and in order are of one volume.
_LONGEST_CHUNK_PAUSE_S = 150.0
_CHUNK_STEP_S = 30.0


def group_parts(parts: Iterable[Part]) -> list[Group]:
    """In the order of time, for each radar. A part that has come twice counts once."""
    return [
        group for radar in _by_radar(parts) for group in (_volumes_of_chunks if radar[0].chunk else volumes_of)(radar)
    ]


def look_like_parts(parts: Iterable[Part]) -> bool:
    """Chunks do, and the same sweeps with other moments, and three different files in a row."""
    return any(
        radar[0].chunk or any(_is_in_parts(radar[span]) for span in first_guess(radar)) for radar in _by_radar(parts)
    )


def _is_in_parts(volume: Sequence[Part]) -> bool:
    return len(volume) > 2 or any(one.has_angles_of(other) for one, other in pairwise(volume))


def _by_radar(parts: Iterable[Part]) -> Iterator[list[Part]]:
    left = sorted(parts, key=lambda each: (each.start_s, each.angles_deg, sorted(each.fields), each.path))
    while left:
        yield _each_once(each for each in left if each.is_of_radar(left[0]))
        left = [each for each in left if not each.is_of_radar(left[0])]


def _each_once(parts: Iterable[Part]) -> list[Part]:
    kept: list[Part] = []
    for part in parts:
        recent = bisect_left(kept, part.start_s - SAME_RAY_S, key=lambda each: each.start_s)
        if not any(map(part.is_copy_of, kept[recent:])):
            kept.append(part)
    return kept


def _volumes_of_chunks(parts: Sequence[Part]) -> list[Group]:
    """Chunks number their rays, so they need no other volume to show what is missing. The reader warns of that."""
    volumes: list[list[tuple[Part, Chunk]]] = []
    for part, chunk in ((each, each.chunk) for each in parts if each.chunk):
        if volumes:
            last, its_chunk = volumes[-1][-1]
            in_order = chunk.first_ray > its_chunk.last_ray and not its_chunk.ends_volume
            if in_order and part.start_s - last.end_s <= _LONGEST_CHUNK_PAUSE_S:
                volumes[-1].append((part, chunk))
                continue
        volumes.append([(part, chunk)])
    return [
        Group(tuple(part.path for part, _ in each), 0, _are_all([chunk for _, chunk in each]), _CHUNK_STEP_S)
        for each in volumes
    ]


def _are_all(chunks: Sequence[Chunk]) -> bool:
    is_unbroken = all(one.next_ray == two.first_ray for one, two in pairwise(chunks))
    return chunks[0] == Chunk() and chunks[-1].ends_volume and is_unbroken
