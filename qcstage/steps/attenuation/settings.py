"""The table `[attenuation]`, and the ratios that follow from it."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

from pydantic import model_validator

from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.table import Idle, Limits, OneOf, Sources, Table, key
from qcstage.registry import STATIC, sources_for
from qcstage.science.bands import RAIN_RATIOS
from qcstage.volume.facts import RadarFacts


class AttenuationTable(Table):
    """Correction for rain. α and β are the losses of Z and ZDR for each degree of phase."""

    method: Literal["adaptive", "linear", "zphi", "self_consistent"] = key(
        "adaptive", "Method of correction. If a ratio is given or comes from pairing, the default is `linear`."
    )
    sources: Sources[Annotated[str, OneOf(*sources_for("attenuation"), STATIC)]] = key(
        [STATIC], "Sources of α. The first with a usable estimate wins."
    )
    alpha_db_per_deg: float | None = key(
        None, "α of the source `static`: 0.02, 0.08 and 0.26 at S, C and X band.", 0.001, 2
    )
    beta_db_per_deg: float | None = key(
        None, "β of the fixed methods: 0.004, 0.015 and 0.04 at S, C and X band.", 0, 0.5
    )
    alpha_limits_db_per_deg: Limits | None = key(
        None, "Limits of a fitted α: 0.01–0.04, 0.04–0.16 and 0.14–0.40 at S, C and X band."
    )
    beta_limits_db_per_deg: Limits | None = key(
        None, "Limits of a fitted β: 0.001–0.012, 0.005–0.12 and 0.01–0.12 at S, C and X band."
    )
    zphi_exponent: float = key(0.78, "Exponent b in A = a Z^b, for `zphi` and `self_consistent`.", 0.4, 1.2)
    min_fit_rise_deg: float = key(30.0, "Least rise of a ray's phase for a fit of α and β.", 5, 180)
    max_pia_db: float = key(60.0, "Cap on the correction of Z.", 0, 100)
    max_pida_db: float = key(15.0, "Cap on the correction of ZDR.", 0, 50)
    gas_db_per_km: float = key(0.0, "One-way gas attenuation to correct, if the signal processor does not.", 0, 0.1)

    def idle_keys(self, profile: Any) -> Iterator[Idle]:
        method = f'the method is "{self.method}"'
        if self.method != "self_consistent":
            yield ("beta_limits_db_per_deg", "min_fit_rise_deg"), f'only "self_consistent" uses it, and {method}'
        if self.method != "self_consistent" and not profile.table("pairing"):
            yield ("alpha_limits_db_per_deg",), f'only "self_consistent" and pairing use it, and {method}'
        if self.method in ("adaptive", "linear"):
            yield ("zphi_exponent",), f'only "zphi" and "self_consistent" use it, and {method}'
        if STATIC not in self.sources and not any(map(profile.table, ("sun", "pairing"))):
            yield ("alpha_db_per_deg",), 'attenuation.sources lacks "static"'

    @model_validator(mode="before")
    @classmethod
    def _a_given_ratio_is_used_as_it_is(cls, keys: Any) -> Any:
        if not isinstance(keys, dict):
            return keys
        given = any(keys.get(name) is not None for name in ("alpha_db_per_deg", "beta_db_per_deg"))
        return {"method": "linear"} | keys if given or keys.get("sources", [STATIC]) != [STATIC] else keys


def attenuation_table(profile: Profile) -> AttenuationTable:
    """The profile's table, or the defaults if it has none."""
    return profile.table_or_defaults(AttenuationTable)


def rain_ratios(profile: Profile, radar: RadarFacts) -> tuple[float | None, float | None]:
    """α and β: the profile's, or else the band's. The band is never guessed."""
    table, usual = attenuation_table(profile), RAIN_RATIOS.get(radar.band or "")
    alpha, beta = (usual.alpha_db_per_deg, usual.beta_db_per_deg) if usual else (None, None)
    return table.alpha_db_per_deg or alpha, beta if table.beta_db_per_deg is None else table.beta_db_per_deg


def fit_limits(profile: Profile, radar: RadarFacts) -> tuple[tuple[float, float], tuple[float, float]]:
    """Of a fitted α and β."""
    table, usual = attenuation_table(profile), RAIN_RATIOS.get(radar.band or "")
    alpha = table.alpha_limits_db_per_deg or (usual and usual.alpha_limits_db_per_deg)
    beta = table.beta_limits_db_per_deg or (usual and usual.beta_limits_db_per_deg)
    if not alpha or not beta:
        raise NoEvidenceError("a fit needs the band's limits; set radar.wavelength_cm, or the limits of α and β")
    return (max(alpha[0], 1e-3), max(alpha[1], 1e-3)), (max(beta[0], 0), max(beta[1], 0))
