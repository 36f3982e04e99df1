"""What steps and monitors share about one volume. Each part is worked out when first asked for."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from qcstage.common.parallel import in_parallel
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.geometry import beam_height_m, ranges_below_m
from qcstage.science.phase.propagation import UnfoldedPhase, delta_phidp_at_gates, ripple_deg, unfold
from qcstage.volume import phase as phases
from qcstage.volume.cache import SweepCache
from qcstage.volume.echo import ECHO_ROLES, Echo, read_echo
from qcstage.volume.fields import choose_fields
from qcstage.volume.freezing import FreezingLevel, contradiction, level_in_profile, level_in_volume
from qcstage.volume.melting_layer import Melting, find_melting, melting_layer_table, profile_by_height
from qcstage.volume.model import Sweep, Volume
from qcstage.volume.overhead import NO_ECHO_DBZ, median_near_dbz
from qcstage.volume.phase import Coding, Phase, SweepPhase, WeatherGates
from qcstage.volume.radar_facts import check_belongs, radar_facts

# Only weighs Z against the phase, where a factor of two does no harm. No coefficient rests on it.
_MIDDLE_WAVELENGTH_CM = 5.3
_GATES_WORTH_A_FORK = 1_000_000


class Scene:
    def __init__(self, volume: Volume, profile: Profile) -> None:
        check_belongs(volume, profile)
        if (site_m := profile.site.altitude_m) is not None:
            sweeps = [replace(each, altitude_m=np.full(each.shape[0], site_m)) for each in volume.sweeps]
            volume = replace(volume, site=replace(volume.site, altitude_m=site_m), sweeps=sweeps)
        self.volume, self.profile = volume, profile
        self.radar = radar_facts(profile, volume.instrument)
        self.fields = choose_fields(volume, profile)
        self._given = level_in_profile(volume, profile)
        self._settled: FreezingLevel | None = None
        self.cache = SweepCache()
        self._phase: Phase | NoEvidenceError | None = None

    @property
    def half_beam_deg(self) -> float:
        return self.radar.beamwidths_deg.h_el / 2 if self.radar.beamwidths_deg else 0.5

    def beam_top_m(self, altitude_m: FloatArray | float, range_m: FloatArray, elevation_deg: FloatArray) -> FloatArray:
        """Above sea level."""
        return np.asarray(altitude_m + beam_height_m(range_m, elevation_deg + self.half_beam_deg))

    @cached_property
    def melting(self) -> Melting:
        if self.fields.lack("dbz", "rhohv"):
            return Melting()
        if self.profile.needs_freezing_level:
            # The phase will be needed too, and finding it reads the echoes on all cores.
            self.has_phase()
        table = melting_layer_table(self.profile)
        by_height = profile_by_height(self.volume.sweeps, self.echo, table, 2 * self.half_beam_deg)
        return find_melting(by_height, table, self.volume.site.altitude_m)

    @cached_property
    def freezing(self) -> FreezingLevel:
        """The profile's level, or else the volume's own, or else the assumed one."""
        if self._settled or self._given.source == "profile":
            return self._settled or self._given
        return level_in_volume(self.melting, self.volume) or self._given

    def with_freezing(self, level: FreezingLevel) -> "Scene":
        """The same scene under a level from the store, or from an earlier run. All else that was found is shared."""
        scene = copy.copy(self)
        scene._settled = replace(level, field=self._given.field)
        vars(scene).pop("freezing", None)
        return scene

    def freezing_warning(self) -> str | None:
        """If the volume clearly contradicts the profile's level."""
        if self.freezing.source != "profile":
            return None
        measured = level_in_volume(self.melting, self.volume)
        return contradiction(self.freezing, measured, melting_layer_table(self.profile).max_difference_m)

    def known_freezing(self) -> FreezingLevel:
        """For sources that need pure rain or dry snow. Raises ``NoEvidenceError`` if neither can be found."""
        if self.freezing.source == "assumed":
            raise NoEvidenceError(
                "the freezing level is only assumed, so rain can't be told from snow; set environment.freezing_level_m"
            )
        if self.freezing.all_snow:
            raise NoEvidenceError("the precipitation is snow down to the radar, at an unknown temperature")
        return self.freezing

    def rain_top_m(self) -> float:
        """The bottom of the melting layer, above sea level. The top of the beam must stay below it in pure rain."""
        self.known_freezing()
        return self._layer_bottom_m

    @cached_property
    def overhead_dbz(self) -> float | None:
        if "dbz" not in self.fields.names:
            return None
        return median_near_dbz(self.volume.sweeps, self.echo, self.profile.environment.overhead_km)

    @property
    def is_wet(self) -> bool:
        return (self.overhead_dbz or NO_ECHO_DBZ) >= self.profile.environment.wet_dbz

    @cached_property
    def may_fork(self) -> bool:
        """Whether forks can read the volume, and it is large enough for them to pay."""
        names = [name for role, name in self.fields.names.items() if role in ECHO_ROLES]
        large = sum(sweep.shape[0] * sweep.shape[1] for sweep in self.volume.sweeps) > _GATES_WORTH_A_FORK
        return large and not self._given.field and self.volume.forks_can_read(names)

    def echo(self, sweep: Sweep) -> Echo:
        return self.cache.get("echo", sweep, lambda: read_echo(sweep, self.fields, self.radar.gas_db_per_km))

    def liquid(self, sweep: Sweep) -> BoolArray:
        """At each echo gate."""
        return self.cache.get(
            "liquid", (sweep, self.freezing), lambda: self.freezing.liquid(sweep, self.echo(sweep).gates())
        )

    def phase(self) -> Phase:
        """Raises ``NoEvidenceError`` if the volume's phase can't be used. Call it before starting threads."""
        if self._phase is None:
            try:
                self._phase = self._survey_phase()
            except NoEvidenceError as reason:
                self._phase = reason
        if isinstance(self._phase, NoEvidenceError):
            raise self._phase
        return self._phase

    def has_phase(self) -> bool:
        try:
            self.phase()
        except NoEvidenceError:
            return False
        return True

    def weather(self, sweep: Sweep) -> BoolArray:
        """At each echo gate. Without a phase, ρhv, SNR and Z alone decide."""
        if self.has_phase() and sweep in self.phase().sweeps:
            return self._weather(sweep, self.phase().coding).chosen
        return phases.candidates(self.echo(sweep), self.profile.phase)

    def delta_phidp_deg(self, sweep: Sweep) -> FloatArray | None:
        """The two-way propagation phase at each echo gate, or None if the sweep has no phase."""
        if not self.has_phase() or sweep not in self.phase().sweeps:
            return None
        return self.cache.get("rise", (sweep, self.freezing), lambda: self._delta_phidp_deg(sweep, self.phase()))

    def _weather(self, sweep: Sweep, coding: Coding) -> WeatherGates:
        wavelength_cm = self.radar.wavelength_cm or _MIDDLE_WAVELENGTH_CM
        return self.cache.get(
            "weather",
            (sweep, coding),
            lambda: phases.find_weather(self.echo(sweep), sweep, coding, self.profile.phase, wavelength_cm),
        )

    def _survey_phase(self) -> Phase:
        if lack := self.fields.lack("phidp"):
            raise NoEvidenceError(lack)
        table, units = self.profile.phase, self.volume.fields[self.fields.names["phidp"]].text("units")

        def summarise(sweep: Sweep, coding: Coding | None = None) -> SweepPhase:
            echo = self.echo(sweep)
            coding = coding or phases.guess_coding(phases.span_of(echo), table)
            return phases.summarise(echo, sweep, self._weather(sweep, coding), coding, table)

        def first_look(sweep: Sweep) -> tuple[SweepPhase | None, bool, Echo | None, WeatherGates | None]:
            """Its phase, whether it has an echo, and what a fork must hand back to be kept."""
            echo = self.echo(sweep)
            found = summarise(sweep) if "phidp" in echo.values else None
            weather = self.cache.kept("weather", (sweep, found.coding)) if found else None
            return found, bool(echo.index.size), self.cache.kept("echo", sweep), weather

        sweeps, guessed, any_echo = self.volume.sweeps, {}, False
        for sweep, (found, has_echo, echo, weather) in zip(
            sweeps, in_parallel(first_look, sweeps, may_fork=self.may_fork), strict=True
        ):
            any_echo |= has_echo
            self.cache.keep("echo", sweep, echo)
            if found:
                guessed[sweep] = found
                self.cache.keep("weather", (sweep, found.coding), weather)
        if not guessed and any_echo:
            raise NoEvidenceError(f"{self.fields.names['phidp']} has no value where there is an echo")
        return phases.survey_volume(guessed, summarise, table, says_radians=units.lower().startswith("rad"))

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
        gates = self.echo(sweep).gates()
        return np.asarray(gates.gate < gates.per_gate(np.searchsorted(sweep.range_m, far_m))) & self.liquid(sweep)

    @property
    def _layer_bottom_m(self) -> float:
        level = self.freezing
        return level.level_m - self.profile.environment.melting_depth_m if level.bottom_m is None else level.bottom_m
