"""The melting layer of each volume, kept for later volumes that show none."""

import math
from collections.abc import Iterator, Sequence, Set
from dataclasses import asdict

import numpy as np

from qcstage.common.days import whole_s
from qcstage.common.quantities import rounded
from qcstage.io.text.dates import format_time
from qcstage.science.statistics import centre_and_error
from qcstage.sources.base import Past, Source
from qcstage.sources.evidence import Estimate, Evidence
from qcstage.volume.analysis import Analysis
from qcstage.volume.assumptions import MELTING_SETTINGS
from qcstage.volume.freezing import FreezingLevel
from qcstage.volume.melting_layer import Melting, MeltingLayerTable

TOP, BOTTOM = "freezing_level_m", "bottom_m"


class MeltingLayer(Source[MeltingLayerTable]):
    name = "melting_layer"
    waits_for = "melting layer"
    title = "the melting layer"
    samples = "volumes"
    table_type = MeltingLayerTable
    main_quantity = TOP
    needs = ("dbz", "rhohv")

    def obstacle(self, analysis: Analysis) -> str | None:
        return super().obstacle(analysis) or (None if analysis.melting != Melting() else "none seen in this volume")

    def observe(self, analysis: Analysis) -> Iterator[Evidence]:
        if layer := analysis.melting.layer:
            data = {name: rounded(value, 0 if name.endswith("_m") else 4) for name, value in asdict(layer).items()}
            yield Evidence(analysis.volume.start_s, "", data)
        elif analysis.melting.all_snow:
            yield Evidence(analysis.volume.start_s, "", {"snow_down_to_m": analysis.volume.site.altitude_m})

    def settings_used(self, analysis: Analysis, found: Sequence[Evidence]) -> Set[str]:
        return MELTING_SETTINGS

    def summarise(self, evidence: list[Evidence]) -> list[Estimate]:
        layers = [row.data for row in evidence if "top_m" in row.data]
        if not layers:
            return [Estimate(TOP, None, None, len(evidence), "none seen: the precipitation was snow down to the radar")]
        # Most of a volume's error comes from the method, so more volumes do not reduce it.
        least_m = float(np.median([layer["stderr_m"] for layer in layers]))
        estimates = []
        for quantity, name in ((TOP, "top_m"), (BOTTOM, "bottom_m")):
            height_m, stderr_m = centre_and_error(np.array([layer[name] for layer in layers]), median=True)
            estimates.append(Estimate(quantity, height_m, math.hypot(stderr_m, least_m), len(layers)))
        return estimates

    def value_of(self, evidence: Evidence, daily: Estimate) -> float | None:
        return evidence.data.get("top_m" if daily.quantity == TOP else BOTTOM)

    def latest(self, past: Past, time_s: float) -> FreezingLevel | None:
        """The last layer up to a time, if it is recent enough. Work on the radar does not change the weather."""
        seen = past.evidence(self, time_s - 3600 * self.table.max_age_hours, whole_s(time_s) + 1)
        if not seen:
            return None
        data, when = seen[-1].data, format_time(seen[-1].time_s)
        if "top_m" in data:
            return FreezingLevel(data["top_m"], "store", bottom_m=data["bottom_m"], measured_at=when)
        return FreezingLevel(data["snow_down_to_m"], "store", all_snow=True, measured_at=when)
