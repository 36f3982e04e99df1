"""What steps and monitors share about one volume. Each part is worked out when first asked for."""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np

from qcstage.common.parallel import in_parallel
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.watching import unwatched, watched
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.geometry import beam_height_m, ranges_below_m
from qcstage.science.phase.propagation import UnfoldedPhase, delta_phidp_at_gates, ripple_deg, unfold
from qcstage.volume import phase as phases
from qcstage.volume.assumptions import FREEZING, WatchedFacts, WatchedNames
from qcstage.volume.cache import Kept, SweepCache
from qcstage.volume.echo import Echo, read_echo
from qcstage.volume.fields import choose_fields
from qcstage.volume.freezing import FreezingLevel, contradiction, level_in_profile, level_in_volume
from qcstage.volume.melting_layer import Melting, find_melting, melting_layer_table, profile_by_height
from qcstage.volume.model import Sweep, Volume
from qcstage.volume.moments import ECHO_ROLES
from qcstage.volume.overhead import NO_ECHO_DBZ, rain_overhead_dbz
from qcstage.volume.phase import Coding, Phase, SweepPhase, WeatherGates
from qcstage.volume.radar_facts import RadarFacts, check_belongs, placed, radar_facts

# Only weighs Z against the phase, where a factor of two does no harm. No coefficient rests on it.
_MIDDLE_WAVELENGTH_CM = 5.3
_GATES_WORTH_A_FORK = 1_000_000

PHASE_KINDS = ("weather", "unfolded", "delta_phidp")
"""What the cache holds on the way from the measured phase to a loss."""


_Found = TypeVar("_Found")
_Arguments = ParamSpec("_Arguments")


def _shared(
    method: Callable[Concatenate["Scene", _Arguments], _Found],
) -> Callable[Concatenate["Scene", _Arguments], _Found]:
    """For a method whose result is kept. Whoever gets the result rests on all that was read to make it."""

    def call(self: "Scene", /, *arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Found:
        reads = self._reads_of.setdefault(method.__name__, set())
        try:
            return method(self.watching(reads), *arguments, **options)
        finally:
            self.reads |= reads

    return call


class Scene:
    def __init__(self, volume: Volume, profile: Profile) -> None:
        check_belongs(volume, profile)
        volume, self.site_warnings = placed(volume, profile)
        self.volume, self.profile = volume, profile
        self.radar = radar_facts(profile, volume.instrument)
        self.fields = choose_fields(volume, profile)
        self._given = level_in_profile(volume, profile)
        self._settled: FreezingLevel | None = None
        self.cache = SweepCache()
        self.reads: set[str] = set()
        self._reads_of: dict[str, set[str]] = {}
        self._found: dict[str, Any] = {}
        self._facts, self._names = self.radar, self.fields.names

    def watching(self, reads: set[str]) -> "Scene":
        """The same scene, which adds to ``reads`` the name of every setting that is read through it."""
        scene = copy.copy(self)
        scene.reads, scene.profile = reads, watched(self.profile, reads)
        scene.radar = cast(RadarFacts, WatchedFacts(self._facts, reads))
        scene.fields = replace(self.fields, names=WatchedNames(self._names, reads))
        return scene

    def _once(self, name: str, find: Callable[[], _Found]) -> _Found:
        if name not in self._found:
            self._found[name] = find()
        return cast(_Found, self._found[name])

    @property
    def half_beam_deg(self) -> float:
        return self.radar.beamwidths_deg.h_el / 2 if self.radar.beamwidths_deg else 0.5

    def beam_top_m(self, altitude_m: FloatArray | float, range_m: FloatArray, elevation_deg: FloatArray) -> FloatArray:
        """Above sea level."""
        return np.asarray(altitude_m + beam_height_m(range_m, elevation_deg + self.half_beam_deg))

    @_shared
    def melting(self) -> Melting:
        return self._once("melting", self._find_melting)

    def _find_melting(self) -> Melting:
        if self.fields.lack("dbz", "rhohv"):
            return Melting()
        if unwatched(self.profile).needs_freezing_level:
            # The phase will be needed too, and finding it reads the echoes on all cores. The layer does not rest on it.
            self.watching(set()).has_phase()
        table, site_m = melting_layer_table(self.profile), self.profile.site.altitude_m
        by_height = profile_by_height(self.volume.sweeps, self.echo, table, 2 * self.half_beam_deg)
        return find_melting(by_height, table, self.volume.site.altitude_m if site_m is None else site_m)

    def freezing(self) -> FreezingLevel:
        """The profile's level, or else the volume's own, or else one from the store, or else the assumed one."""
        # The sweeps hold the profile's altitude, so every height rests on it.
        self.reads |= {FREEZING, "site.altitude_m"}
        if self._given.source == "profile":
            return self._settled or self._given
        # A level that was settled on in an earlier pass spares the search for the layer.
        own = None if self._settled and "melting" not in self._found else level_in_volume(self.melting(), self.volume)
        if own is None:
            self.reads.add("melting_layer.max_age_hours")
        return self._settled or own or self._given

    def with_freezing(self, level: FreezingLevel) -> "Scene":
        """The same scene under a level from the store, or from an earlier run. All else that was found is shared."""
        scene = copy.copy(self)
        scene._settled = replace(level, field=self._given.field)
        return scene

    def freezing_warning(self) -> str | None:
        """If the volume clearly contradicts the profile's level."""
        if self.freezing().source != "profile":
            return None
        measured = level_in_volume(self.melting(), self.volume)
        return contradiction(self.freezing(), measured, melting_layer_table(self.profile).max_difference_m)

    def known_freezing(self) -> FreezingLevel:
        """For sources that need pure rain or dry snow. Raises ``NoEvidenceError`` if neither can be found."""
        if self.freezing().source == "assumed":
            raise NoEvidenceError(
                "the freezing level is only assumed, so rain can't be told from snow; set environment.freezing_level_m"
            )
        if self.freezing().all_snow:
            raise NoEvidenceError("the precipitation is snow down to the radar, at an unknown temperature")
        return self.freezing()

    def rain_top_m(self) -> float:
        """The bottom of the melting layer, above sea level. The top of the beam must stay below it in pure rain."""
        self.known_freezing()
        return self._layer_bottom_m

    @_shared
    def overhead_dbz(self) -> float | None:
        names = self.fields.names
        # In an unfiltered Z without ρhv, the ground looks like rain.
        if "dbz" not in names or (names["dbz"] == names.get("dbz_unfiltered") and "rhohv" not in names):
            return None
        return self._once(
            "overhead", lambda: rain_overhead_dbz(self.volume.sweeps, self.echo, self.profile.environment.overhead_km)
        )

    def is_wet(self) -> bool:
        return (self.overhead_dbz() or NO_ECHO_DBZ) >= self.profile.environment.wet_dbz

    @property
    def may_fork(self) -> bool:
        """Whether forks can read the volume, and it is large enough for them to pay."""
        names = [name for role, name in self._names.items() if role in ECHO_ROLES]
        large = sum(sweep.shape[0] * sweep.shape[1] for sweep in self.volume.sweeps) > _GATES_WORTH_A_FORK
        return large and not self._given.field and self.volume.forks_can_read(names)

    def for_each(
        self, sweeps: Sequence[Sweep], work: Callable[[Sweep], _Found], then_drop: Collection[str] = ()
    ) -> Iterator[tuple[Sweep, _Found]]:
        """Do some work for each sweep, on all cores. What a fork adds to the cache, and what it reads, comes back too.

        Args:
            sweeps: Their results come in this order.
            work: Anything else that it changes may be lost.
            then_drop: The kinds of values in the cache that a sweep no longer needs afterwards.
        """

        def report(sweep: Sweep) -> tuple[_Found, Kept, set[str], dict[str, set[str]]]:
            before, found = set(self.cache.of(sweep)), work(sweep)
            self.cache.drop(sweep, then_drop)
            added = {key: each for key, each in self.cache.of(sweep).items() if key not in before}
            return found, added, self.reads, self._reads_of

        reports = in_parallel(report, sweeps, may_fork=self.may_fork)
        for sweep, (found, added, reads, reads_of) in zip(sweeps, reports, strict=True):
            self.cache.drop(sweep, then_drop)
            self.cache.keep(sweep, added)
            self.reads |= reads
            for name, each in list(reads_of.items()):
                self._reads_of.setdefault(name, set()).update(each)
            yield sweep, found

    @_shared
    def echo(self, sweep: Sweep) -> Echo:
        return self.cache.get("echo", sweep, lambda: read_echo(sweep, self.fields, self.radar.gas_db_per_km))

    @_shared
    def liquid(self, sweep: Sweep) -> BoolArray:
        """At each echo gate."""
        level = self.freezing()
        return self.cache.get("liquid", sweep, lambda: level.liquid(sweep, self.echo(sweep).gates()), level)

    @_shared
    def phase(self) -> Phase:
        """Raises ``NoEvidenceError`` if the volume's phase can't be used. Call it before starting threads."""

        def find() -> Phase | NoEvidenceError:
            try:
                return self._survey_phase()
            except NoEvidenceError as reason:
                return reason

        found = self._once("phase", find)
        if isinstance(found, NoEvidenceError):
            raise found
        return found

    def has_phase(self) -> bool:
        try:
            self.phase()
        except NoEvidenceError:
            return False
        return True

    @_shared
    def weather(self, sweep: Sweep) -> BoolArray:
        """At each echo gate. Without a phase, ρhv, SNR and Z alone decide."""
        if self.has_phase() and sweep in self.phase().sweeps:
            return self.cache.get("chosen", sweep, lambda: self._weather(sweep, self.phase().coding).chosen)
        return phases.candidates(self.echo(sweep), self.profile.phase)

    @_shared
    def delta_phidp_deg(self, sweep: Sweep) -> FloatArray | None:
        """The two-way propagation phase at each echo gate, or None if the sweep has no phase."""
        if not self.has_phase() or sweep not in self.phase().sweeps:
            return None
        return self.cache.get("delta_phidp", sweep, lambda: self._delta_phidp_deg(sweep, self.phase()), self.freezing())

    @_shared
    def _weather(self, sweep: Sweep, coding: Coding) -> WeatherGates:
        wavelength_cm = self.radar.wavelength_cm or _MIDDLE_WAVELENGTH_CM
        return self.cache.get(
            "weather",
            sweep,
            lambda: phases.find_weather(self.echo(sweep), sweep, coding, self.profile.phase, wavelength_cm),
            coding,
        )

    def _survey_phase(self) -> Phase:
        if lack := self.fields.lack("phidp"):
            raise NoEvidenceError(lack)
        table, units = self.profile.phase, self.volume.fields[self.fields.names["phidp"]].text("units")

        def summarise(sweep: Sweep, coding: Coding | None = None) -> SweepPhase:
            echo = self.echo(sweep)
            coding = coding or phases.guess_coding(phases.span_of(echo), table)
            return phases.summarise(echo, sweep, self._weather(sweep, coding), coding, table)

        def first_look(sweep: Sweep) -> tuple[SweepPhase | None, int]:
            echo = self.echo(sweep)
            return summarise(sweep) if "phidp" in echo.values else None, echo.index.size

        looks = dict(self.for_each(self.volume.sweeps, first_look))
        guessed = {sweep: found for sweep, (found, _) in looks.items() if found}
        if not guessed and any(n_gates for _, n_gates in looks.values()):
            raise NoEvidenceError(f"{self.fields.names['phidp']} has no value where there is an echo")
        return phases.survey_volume(guessed, summarise, table, says_radians=units.lower().startswith("rad"))

    @_shared
    def unfolded_phase(self, sweep: Sweep) -> UnfoldedPhase:
        """Only for a sweep with a phase, in a volume with a system phase."""
        return self.cache.get("unfolded", sweep, lambda: self._unfold(sweep, self.phase()))

    def _unfold(self, sweep: Sweep, phase: Phase) -> UnfoldedPhase:
        period_deg, system_deg = phase.coding.period_deg, phase.system_deg or 0.0
        zero_deg = np.full(sweep.shape[0], system_deg)
        if self.profile.phase.system_deg is None:
            starts = phase.sweeps[sweep].survey.starts
            zero_deg += ripple_deg(
                starts, system_deg=system_deg, slope=phase.slope, period_deg=period_deg, n_rays=sweep.shape[0]
            )
        return unfold(
            self._weather(sweep, phase.coding).knots, zero_deg=zero_deg, sign=phase.sign, period_deg=period_deg
        )

    def _delta_phidp_deg(self, sweep: Sweep, phase: Phase) -> FloatArray:
        echo, weather = self.echo(sweep), self._weather(sweep, phase.coding)
        if phase.system_deg is None:
            return np.zeros(echo.index.size, np.float32)
        liquid = self.liquid(sweep)[weather.chosen]
        found_deg = delta_phidp_at_gates(
            echo.gates(weather.chosen), weather.implied_deg, liquid, self.unfolded_phase(sweep)
        )
        return echo.gates().carry(weather.chosen, found_deg)

    def below_melting_layer(self, sweep: Sweep) -> BoolArray:
        """At each echo gate, whether the whole beam is below the melting layer. The level may be an assumed one."""
        _, far_m = ranges_below_m(
            self._layer_bottom_m - sweep.altitude_m, 90 - np.abs(90 - sweep.elevation_deg) + self.half_beam_deg
        )
        below = self.echo(sweep).gates().nearer_than(np.searchsorted(sweep.range_m, far_m))
        return np.asarray(below & self.liquid(sweep))

    @property
    def _layer_bottom_m(self) -> float:
        level = self.freezing()
        return level.level_m - self.profile.environment.melting_depth_m if level.bottom_m is None else level.bottom_m
