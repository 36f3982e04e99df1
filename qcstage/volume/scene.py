"""What steps and monitors share about one volume. Each part is worked out when first asked for."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from qcstage.common.parallel import in_parallel
from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.science.arrays import BoolArray, FloatArray
from qcstage.science.geometry import beam_height_m
from qcstage.science.phase.propagation import delta_phidp_at_gates, ripple_deg
from qcstage.volume import phase as phases
from qcstage.volume.cache import SweepCache
from qcstage.volume.echo import ECHO_ROLES, Echo, read_echo
from qcstage.volume.fields import choose_fields
from qcstage.volume.freezing import FreezingLevel, find_freezing
from qcstage.volume.model import Sweep, Volume
from qcstage.volume.overhead import NO_ECHO_DBZ, median_near_dbz
from qcstage.volume.phase import Coding, Phase, SweepPhase, WeatherGates
from qcstage.volume.radar_facts import check_belongs, radar_facts

# Only weighs Z against the phase, where a factor of two does no harm. No coefficient rests on it.
_MIDDLE_WAVELENGTH_CM = 5.3
_GATES_WORTH_A_FORK = 1_000_000


class Scene:
    def __init__(self, volume: Volume, profile: Profile, freezing_level_m: float | None = None) -> None:
        """A freezing level that is given, as by a replay, stands in for the profile's series."""
        check_belongs(volume, profile)
        if (site_m := profile.site.altitude_m) is not None:
            sweeps = [replace(each, altitude_m=np.full(each.shape[0], site_m)) for each in volume.sweeps]
            volume = replace(volume, site=replace(volume.site, altitude_m=site_m), sweeps=sweeps)
        self.volume, self.profile = volume, profile
        self.radar = radar_facts(profile, volume.instrument)
        self.fields = choose_fields(volume, profile)
        self.freezing = find_freezing(volume, profile)
        if freezing_level_m is not None:
            self.freezing = FreezingLevel(freezing_level_m, self.freezing.field)
        self._cache = SweepCache()
        self._phase: Phase | NoEvidenceError | None = None

    @property
    def half_beam_deg(self) -> float:
        return self.radar.beamwidths_deg.h_el / 2 if self.radar.beamwidths_deg else 0.5

    def beam_top_m(self, altitude_m: FloatArray | float, range_m: FloatArray, elevation_deg: FloatArray) -> FloatArray:
        """Above sea level."""
        return np.asarray(altitude_m + beam_height_m(range_m, elevation_deg + self.half_beam_deg))

    @property
    def rain_top_m(self) -> float:
        """The bottom of the melting layer, above sea level."""
        return self.freezing.level_m - self.profile.environment.melting_depth_m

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
        return large and not self.freezing.field and self.volume.forks_can_read(names)

    def echo(self, sweep: Sweep) -> Echo:
        return self._cache.get("echo", sweep, lambda: read_echo(sweep, self.fields, self.radar.gas_db_per_km))

    def liquid(self, sweep: Sweep) -> BoolArray:
        """At each echo gate."""
        return self._cache.get("liquid", sweep, lambda: self.freezing.liquid(sweep, self.echo(sweep).gates()))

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
        return self._cache.get("rise", sweep, lambda: self._delta_phidp_deg(sweep, self.phase()))

    def _weather(self, sweep: Sweep, coding: Coding) -> WeatherGates:
        wavelength_cm = self.radar.wavelength_cm or _MIDDLE_WAVELENGTH_CM
        return self._cache.get(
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
            weather = self._cache.kept("weather", (sweep, found.coding)) if found else None
            return found, bool(echo.index.size), self._cache.kept("echo", sweep), weather

        sweeps, guessed, any_echo = self.volume.sweeps, {}, False
        for sweep, (found, has_echo, echo, weather) in zip(
            sweeps, in_parallel(first_look, sweeps, may_fork=self.may_fork), strict=True
        ):
            any_echo |= has_echo
            self._cache.keep("echo", sweep, echo)
            if found:
                guessed[sweep] = found
                self._cache.keep("weather", (sweep, found.coding), weather)
        if not guessed and any_echo:
            raise NoEvidenceError(f"{self.fields.names['phidp']} has no value where there is an echo")
        return phases.survey_volume(guessed, summarise, table, says_radians=units.lower().startswith("rad"))

    def _delta_phidp_deg(self, sweep: Sweep, phase: Phase) -> FloatArray:
        echo, weather = self.echo(sweep), self._weather(sweep, phase.coding)
        if phase.system_deg is None:
            return np.zeros(echo.index.size, np.float32)
        period_deg, zero_deg = phase.coding.period_deg, np.full(sweep.shape[0], phase.system_deg)
        if self.profile.phase.system_deg is None:
            starts = phase.sweeps[sweep].survey.starts
            zero_deg += ripple_deg(
                starts, system_deg=phase.system_deg, slope=phase.slope, period_deg=period_deg, n_rays=sweep.shape[0]
            )
        delta_phidp_deg = delta_phidp_at_gates(
            echo.gates(weather.chosen),
            weather.implied_deg,
            self.liquid(sweep)[weather.chosen],
            weather.knots,
            zero_deg=zero_deg,
            sign=phase.sign,
            period_deg=period_deg,
        )
        return echo.gates().carry(weather.chosen, delta_phidp_deg)
