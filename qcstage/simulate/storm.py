"""Weather as a function of place and time, so that two radars can look at the same storm."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from qcstage.science.arrays import FloatArray
from qcstage.simulate.drops import Drops

# Design: this stands for empty air. It lies far below the radar's noise.
NO_ECHO_DBZ = -60.0


@dataclass(frozen=True)
class Storm:
    """Cells in a sheet of stratiform rain with gaps, drifting east. Snow lies above a bright band."""

    seed: int = 0
    cells: int = 14
    peak_dbz: float = 52.0
    sheet_dbz: float = 25.0
    cover: float = 0.7
    """Roughly the share of the ground under the sheet."""
    extent_km: float = 70.0
    freezing_level_m: float = 4000.0
    drift_km_per_h: float = 20.0
    start_s: float = 0.0
    overhead_dbz: float | None = None
    """Sets the rain within a few km of the origin, so that a radome there is wet or dry."""

    drops: Drops = field(default_factory=Drops)
    drop_size: float = 0.0
    """0 for usual drops. At -1 they are smaller than five sixths of the spectra of their Z, and at 1 larger."""
    hail_cells: int = 0
    """How many of the cells have a core of melting hail."""
    melting_depth_m: float = 500.0
    bright_band: float = 1.0
    """0 for convection, in which graupel melts unseen."""

    def at(
        self, east_km: FloatArray, north_km: FloatArray, height_m: FloatArray, time_s: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Z without the hail, the drops' rank in size from 0 to 1, and the hail's Z."""
        random = np.random.default_rng([self.seed, 1])
        overhead = np.exp(-(((east_km**2 + north_km**2) / 25) ** 2))
        east_km = (east_km - self.drift_km_per_h * (time_s - self.start_s) / 3600).astype(np.float32)
        north_km = north_km.astype(np.float32)

        def texture(scale_km: float) -> FloatArray:
            waves = random.normal(0, 2 * np.pi / scale_km / 2, (6, 2)).tolist()
            turns = random.uniform(0, 2 * np.pi, 6).tolist()
            total = sum(np.sin(x * east_km + y * north_km + turn) for (x, y), turn in zip(waves, turns, strict=True))
            return np.asarray(total / 3**0.5)

        gaps_db = 40 * np.minimum(texture(60) + 5 * (self.cover - 0.45), 0)
        linear = 10 ** (0.1 * (self.sheet_dbz + 4 * texture(25) + gaps_db))
        hail = np.full_like(linear, 1e-9)
        for cell in range(self.cells):
            x, y = random.uniform(-self.extent_km, self.extent_km, 2).tolist()
            radius_km, peak_dbz = random.uniform(2.5, 7), self.peak_dbz - random.uniform(0, 9)
            around_km = (east_km - x + self.extent_km) % (2.6 * self.extent_km) - self.extent_km
            # The floor keeps float32 out of its slow range near zero.
            fall = np.minimum((around_km**2 + (north_km - y) ** 2) / radius_km**2, 40)
            linear += 10 ** (0.1 * peak_dbz) * np.exp(-fall)
            if cell < self.hail_cells:
                hail += 10 ** (0.1 * (peak_dbz + 7)) * np.exp(-np.minimum(5 * fall, 40))
        above_km = (height_m - self.freezing_level_m) / 1000
        profile_db = 5 * self.melting(height_m) - 4 * np.maximum(above_km, 0) - 30 * np.maximum(above_km - 4, 0)
        dbz = 10 * np.log10(linear + 1e-9) + 1.5 * texture(4)
        if self.overhead_dbz is not None:
            dbz += overhead * (self.overhead_dbz - dbz)
        dbz += profile_db
        size_rank = special.ndtr(self.drop_size + 0.55 * texture(30) + 0.4 * texture(6))
        return np.maximum(dbz, NO_ECHO_DBZ), size_rank, 10 * np.log10(hail) + np.minimum(profile_db, 0)

    def melting(self, height_m: FloatArray) -> FloatArray:
        """1 in the middle of the bright band, 0 outside it."""
        return np.asarray(
            self.bright_band * np.exp(-((((height_m - self.freezing_level_m) / self.melting_depth_m + 0.5) / 0.4) ** 2))
        )
