"""Which files are the parts of one volume, by the radar's cycle of scans. Their content decides, never their names.

A first guess ends a volume before one of its sweeps comes again. The guesses around each volume then show its usual
parts and their times, and the parts are shared out again by those. So a lost link can't join halves of two volumes.
"""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, product

from qcstage.io.parts.part import Chunk, Group, Part
from qcstage.io.readers.parts import LONGEST_PAUSE_S, LONGEST_VOLUME_S, SAME_PLACE_M, SAME_RAY_S
from qcstage.science.geometry import EARTH_RADIUS_M

# Judgement: this many volumes on each side, about an hour's worth, show the radar's usual cycle.
_NEIGHBOURS = 12

# Judgement: a fuller volume that is rarer than this holds an extra scan, which the others don't lack.
_RAREST_SHARE = 1 / 3

# Judgement: as a sign of a new volume, a pause of this length weighs as much as a jump of one degree.
_IDLE_S_PER_DEG = 10.0

# Judgement: a pause or a jump must be larger than another by this factor to stand out from the usual scatter.
_CLEARLY_LARGER = 1.5

# Judgement: one earlier volume may have lost its last part.
_FEWEST_EARLIER = 2

# Judgement: no NEXRAD volume is shorter, so chunks that lie nearer together and in order are of one volume.
_LONGEST_CHUNK_PAUSE_S = 150.0

# Judgement: a chunk holds only part of a turn, so the next one is due within this time.
_CHUNK_STEP_S = 30.0

# Judgement: no cycle has this many scans with the same moments. Only angles that never come again make more.
_MOST_KINDS = 200


@dataclass(frozen=True)
class _Guess:
    parts: Sequence[Part]
    kinds: tuple[int, ...]
    """Parts that are alike have the same number."""

    @property
    def span_s(self) -> float:
        return max(part.end_s for part in self.parts) - self.parts[0].start_s


def volumes_of(parts: Sequence[Part]) -> list[Group]:
    """``parts`` are of one radar, in the order of time, and none comes twice."""
    kinds, hole_s = _kinds(parts), _hole_s(parts)
    guesses = [_Guess(parts[span], tuple(kinds[span])) for span in first_guess(parts)]
    usuals = [
        usual for place, guess in enumerate(guesses) for usual in [_usual(guesses, place, hole_s)] * len(guess.parts)
    ]
    spans = list(_best_fit(parts, kinds, usuals))
    counts, groups = [Counter(kinds[span]) for span in spans], []
    # The last volume may still be growing. While it has one tilt, that may yet belong to the volume before it.
    n_closed = len(spans) - 1 - parts[-1].has_angles_of(parts[spans[-1].start])
    for place, (span, count) in enumerate(zip(spans, counts, strict=True)):
        usual = usuals[span.start]
        whole, earlier = Counter(usual.kinds), counts[max(place - _NEIGHBOURS, 0) : place]
        later = counts[place + 1 : min(place + _NEIGHBOURS, n_closed)]
        n_missing, n_earlier = (whole - count).total(), sum(other >= count for other in earlier)
        is_known = sum(other >= whole for other in (*earlier, count, *later)) > 1
        groups.append(
            Group(
                tuple(part.path for part in parts[span]),
                n_missing,
                not n_missing and n_earlier >= _FEWEST_EARLIER,
                longest_step_s(usual.parts) if is_known else None,
            )
        )
    return groups


def longest_step_s(parts: Sequence[Part]) -> float:
    """From the end of one part to the end of the next, which is when each can be sent."""
    return max((two - one for one, two in pairwise(sorted(part.end_s for part in parts))), default=0.0)


def first_guess(parts: Sequence[Part]) -> Iterator[slice]:
    start, hole_s = 0, _hole_s(parts)
    while start < len(parts):
        stop = _end_of_volume(parts, start, hole_s)
        yield slice(start, stop)
        start = stop


def _kinds(parts: Sequence[Part]) -> list[int]:
    """A kind is numbered by the place of its first part. Of too many kinds, the longest unseen is forgotten."""
    examples: dict[object, list[int]] = defaultdict(list)
    kinds, last_seen = [], {}
    for place, part in enumerate(parts):
        known = examples[part.fields, part.chunk, len(part.angles_deg)]
        kind = next((first for first in known if part.is_like(parts[first])), place)
        kinds.append(kind)
        last_seen[kind] = place
        known += [kind] * (kind == place)
        if len(known) > _MOST_KINDS:
            known.remove(min(known, key=last_seen.__getitem__))
    return kinds


def _pauses_s(parts: Sequence[Part]) -> list[float]:
    """Before each part that doesn't start with the one before it."""
    ends_s = accumulate((part.end_s for part in parts), max)
    return [
        max(two.start_s - end_s, 0)
        for (one, two), end_s in zip(pairwise(parts), ends_s, strict=False)
        if two.start_s - one.start_s > SAME_RAY_S
    ]


def _hole_s(parts: Sequence[Part]) -> float:
    """A longer pause is a lost part, or the end of a volume."""
    pauses_s = sorted(_pauses_s(parts)) or [0]
    return _CLEARLY_LARGER * pauses_s[len(pauses_s) // 4] + SAME_RAY_S


def _has_hole(parts: Sequence[Part], hole_s: float) -> bool:
    return any(pause_s > hole_s for pause_s in _pauses_s(parts))


def _end_of_volume(parts: Sequence[Part], start: int, hole_s: float) -> int:
    end_s = parts[start].end_s
    for place in range(start + 1, len(parts)):
        part = parts[place]
        if part.start_s - end_s > LONGEST_PAUSE_S or part.start_s - parts[start].start_s > LONGEST_VOLUME_S:
            return place
        same_sweeps = [earlier for earlier in range(start, place) if _comes_again(part, parts[earlier])]
        if same_sweeps and not _is_repeated_tilt(parts, start, place, hole_s):
            return start + _likeliest_start(parts[start : place + 1], same_sweeps[-1] + 1 - start)
        end_s = max(end_s, part.end_s)
    return len(parts)


def _comes_again(part: Part, earlier: Part) -> bool:
    if not part.has_angles_of(earlier):
        return False
    # The second turn of a split cut follows the first at once, and holds other moments.
    follows = part.start_s <= earlier.end_s + SAME_RAY_S and len(part.angles_deg) == 1
    return part.fields == earlier.fields or not (follows or part.start_s - earlier.start_s <= SAME_RAY_S)


def _is_repeated_tilt(parts: Sequence[Part], start: int, place: int, hole_s: float) -> bool:
    """Whether the antenna goes on from it to new angles, or rests after it and then starts again."""
    part, current, after = parts[place], parts[start:place], place + 1
    while (
        after < len(parts)
        and parts[after].has_angles_of(part)
        and parts[after].start_s - part.start_s <= LONGEST_PAUSE_S
        and not _has_hole(parts[after - 1 : after + 1], hole_s)
    ):
        after += 1
    if after == len(parts) or _has_hole(parts[start:after], hole_s):
        return False
    has_others = not all(part.has_angles_of(other) for other in current)
    own_lag_s, next_lag_s = (
        next((one.start_s - other.start_s for other in current if one.has_angles_of(other)), None)
        for one in (part, parts[after])
    )
    if _has_hole(parts[after - 1 : after + 1], hole_s):
        # In the next volume, both would have come again after the same time.
        return has_others and (own_lag_s or 0) + hole_s < (next_lag_s or 0)
    return next_lag_s is None and (has_others or len(part.angles_deg) == 1)


def _likeliest_start(parts: Sequence[Part], first_after_repeated: int) -> int:
    """The last part, unless the antenna made a far larger jump or pause before another."""

    def break_deg(place: int) -> float:
        before, part = parts[place - 1 : place + 1]
        # Up to the sweep that comes again, a pause is more likely a lost part.
        idle_s = max(part.start_s - before.end_s, 0) * (place >= first_after_repeated)
        return _jump_deg(before, part) + idle_s / _IDLE_S_PER_DEG

    largest, last = max(range(1, len(parts)), key=break_deg), len(parts) - 1
    return largest if break_deg(largest) > _CLEARLY_LARGER * break_deg(last) else last


def _jump_deg(before: Part, part: Part) -> float:
    return abs(part.angles_deg[0] - before.angles_deg[-1]) * (not part.has_angles_of(before))


def _usual(guesses: Sequence[_Guess], place: int, hole_s: float) -> _Guess:
    """The volume nearby that shows best what this one should hold."""
    own = guesses[place]
    near = [
        guess for guess in guesses[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS] if {*guess.kinds} >= {*own.kinds}
    ]
    counts = Counter(guess.kinds for guess in near)
    common = [guess for guess in near if counts[guess.kinds] >= _RAREST_SHARE * max(counts.values())]

    def merit(guess: _Guess) -> tuple[float, ...]:
        # Only a tilt that is repeated in two volumes is surely not the next volume's.
        n_times, n_parts = counts[guess.kinds], len(guess.kinds)
        return_deg = round(_jump_deg(guess.parts[-1], guess.parts[0]))
        return len({*guess.kinds}), n_parts * (n_times > 1), n_times, n_parts, return_deg, -guess.span_s

    usual = max(common, key=merit)
    # Some radars repeat a low tilt only while there is weather.
    same_ends = (own.kinds[0], own.kinds[-1]) == (usual.kinds[0], usual.kinds[-1])
    return own if len(own.kinds) > len(usual.kinds) and same_ends and not _has_hole(own.parts, hole_s) else usual


def _best_fit(parts: Sequence[Part], kinds: Sequence[int], usuals: Sequence[_Guess]) -> Iterator[slice]:
    """Of all ways to cut the parts into volumes that fit the usual ones, that with the fullest volumes."""
    scores, stops = [0] * (len(parts) + 1), [0] * len(parts)
    for start in reversed(range(len(parts))):
        ahead = slice(start, start + len(usuals[start].kinds))
        most = _n_fitting(_Guess(parts[ahead], tuple(kinds[ahead])), usuals[start])
        scores[start], stops[start] = max((n * n + scores[start + n], start + n) for n in range(1, most + 1))
    start = 0
    while start < len(parts):
        yield slice(start, stops[start])
        start = stops[start]


def _n_fitting(run: _Guess, usual: _Guess) -> int:
    """How many of the run's first parts follow each other as they do in the usual volume."""
    starts_s: dict[int, list[float]] = {}
    for kind, part in zip(usual.kinds, usual.parts, strict=True):
        starts_s.setdefault(kind, []).append(part.start_s)
    half_s = max(usual.span_s / 2, SAME_RAY_S)

    def count_from(first_s: float) -> int:
        shift_s, taken = run.parts[0].start_s - first_s, {(run.kinds[0], first_s)}
        for kind, part in zip(run.kinds[1:], run.parts[1:], strict=True):
            # A part of the next volume is late by a whole cycle, and a repeated tilt by a share of it.
            free = [(abs(part.start_s - shift_s - at), at) for at in starts_s.get(kind, ()) if (kind, at) not in taken]
            if not free or min(free)[0] > half_s / (1 if len(starts_s[kind]) == 1 else 2 * len(starts_s[kind])):
                break
            shift_s = part.start_s - min(free)[1]
            taken.add((kind, min(free)[1]))
        return len(taken)

    return max(map(count_from, starts_s[run.kinds[0]]))


HINT = (
    "some files look like the parts of one volume, and each was taken alone; to join them, set input.join_parts = true"
)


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
    """A part belongs to the earliest radar whose first part it fits. A radar that moves is a new one at each place."""
    radars: list[list[Part]] = []
    in_cube: dict[tuple[int, ...] | None, list[int]] = defaultdict(list)
    settled: dict[object, int] = {}
    for part in sorted(parts, key=lambda part: (part.start_s, part.angles_deg, sorted(part.fields), part.path)):
        cube = None if part.chunk else _cube(part)
        origin = cube and (part.site.latitude_deg, part.site.longitude_deg), part.band, part.chunk and part.site.name
        if origin not in settled:
            # What has no position may fit any radar.
            near: Sequence[int] = range(len(radars))
            if cube:
                around = product(*((at - 1, at, at + 1) for at in cube))
                near = sorted(number for other in (None, *around) for number in in_cube.get(other, ()))
            settled[origin] = next((number for number in near if part.is_of_radar(radars[number][0])), len(radars))
        if settled[origin] == len(radars):
            in_cube[cube].append(len(radars))
            radars.append([])
        radars[settled[origin]].append(part)
    return map(_without_copies, radars)


def _cube(part: Part) -> tuple[int, ...] | None:
    """Its place in a grid through the earth. Parts of one radar lie in the same cube, or in two that touch."""
    north, east = math.radians(part.site.latitude_deg), math.radians(part.site.longitude_deg)
    if not math.isfinite(north + east):
        return None
    direction = math.cos(north) * math.cos(east), math.cos(north) * math.sin(east), math.sin(north)
    return tuple(math.floor(share * EARTH_RADIUS_M / SAME_PLACE_M) for share in direction)


def _without_copies(parts: Iterable[Part]) -> list[Part]:
    kept: list[Part] = []
    for part in parts:
        recent = bisect_left(kept, part.start_s - SAME_RAY_S, key=lambda other: other.start_s)
        if not any(map(part.is_copy_of, kept[recent:])):
            kept.append(part)
    return kept


def _volumes_of_chunks(parts: Sequence[Part]) -> list[Group]:
    """Chunks number their rays, so they need no other volume to show what is missing. The reader warns of that."""
    volumes: list[list[tuple[Part, Chunk]]] = []
    for part, chunk in ((part, part.chunk) for part in parts if part.chunk):
        if volumes:
            last, its_chunk = volumes[-1][-1]
            in_order = chunk.first_ray > its_chunk.last_ray and not its_chunk.ends_volume
            if in_order and part.start_s - last.end_s <= _LONGEST_CHUNK_PAUSE_S:
                volumes[-1].append((part, chunk))
                continue
        volumes.append([(part, chunk)])
    return [
        Group(tuple(part.path for part, _ in volume), 0, _are_all([chunk for _, chunk in volume]), _CHUNK_STEP_S)
        for volume in volumes
    ]


def _are_all(chunks: Sequence[Chunk]) -> bool:
    is_unbroken = all(one.next_ray == two.first_ray for one, two in pairwise(chunks))
    return chunks[0] == Chunk() and chunks[-1].ends_volume and is_unbroken
