"""The table `[attenuation]`, and the ratios that follow from it."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, cast

from pydantic import model_validator

from qcstage.errors import NoEvidenceError
from qcstage.profile import Profile
from qcstage.profile.table import Idle, Limits, OneOf, Sources, Table, key
from qcstage.registry import STATIC, sources_for
from qcstage.science.bands import RAIN_RATIOS
from qcstage.volume.radar_facts import RadarFacts


class AttenuationTable(Table):
    """This step corrects Z and ZDR for attenuation by rain. α is the loss of Z for each degree of differential
    phase, and β is the loss of ZDR.
    """

    method: Literal["adaptive", "linear", "zphi", "self_consistent"] = key(
        "adaptive",
        "This method turns the phase into losses; see [methods](methods.md). If the profile gives a ratio, or takes "
        "one from pairing, the default is `linear`.",
    )
    sources: Sources[Annotated[str, OneOf(*sources_for("attenuation"), STATIC)]] = key(
        [STATIC], "These sources of α are tried in order, and the first with a usable estimate wins."
    )
    alpha_db_per_deg: float | None = key(
        None,
        "The source `static` gives this α. The default is 0.02 at S band, 0.08 at C band and 0.26 at X band.",
        0.001,
        2,
    )
    beta_db_per_deg: float | None = key(
        None, "This is β. The default is 0.004 at S band, 0.015 at C band and 0.04 at X band.", 0, 0.5
    )
    alpha_limits_db_per_deg: Limits | None = key(
        None,
        "A fitted α must lie within these limits. The default is 0.01 to 0.04 at S band, 0.04 to 0.16 at C band "
        "and 0.14 to 0.40 at X band.",
    )
    beta_limits_db_per_deg: Limits | None = key(
        None,
        "A fitted β must lie within these limits. The default is 0.001 to 0.012 at S band, 0.005 to 0.12 at C "
        "band and 0.01 to 0.12 at X band.",
    )
    zphi_exponent: float = key(
        0.78, "This is the exponent b in A = a Z^b, which `zphi` and `self_consistent` use.", 0.4, 1.2
    )
    min_fit_rise_deg: float = key(
        30.0, "The phase must rise by this much along a ray before α and β are fitted to that ray.", 5, 180
    )
    max_pia_db: float = key(60.0, "The correction of Z is capped at this value.", 0, 100)
    max_pida_db: float = key(15.0, "The correction of ZDR is capped at this value.", 0, 50)
    gas_db_per_km: float = key(
        0.0,
        "This one-way gas attenuation is corrected too. Set it only if the signal processor does not correct for gas.",
        0,
        0.1,
    )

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
    return cast(AttenuationTable, profile.table_or_defaults("attenuation"))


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
