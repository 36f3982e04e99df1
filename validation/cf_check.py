"""The errors that the CF check of `compliance-checker` finds, apart from those that CfRadial itself causes."""

import re

from compliance_checker.base import BaseCheck
from compliance_checker.runner import CheckSuite

# The names of CfRadial 1.5 that the table of CF lacks.
_STANDARD_NAMES = (
    r"ray_(azimuth|elevation)_angle|projection_range_coordinate|doppler_spectrum_width|normalized_coherent_power"
    r"|(specific_)?differential_phase_hv|cross_correlation_ratio_hv|(corrected_)?log_differential_reflectivity_hv"
    r"|signal_to_noise_ratio|radar_echo_classification|log_linear_depolarization_ratio_(h|v|hv)"
    r"|corrected_(equivalent_reflectivity_factor|radial_velocity_of_scatterers_away_from_instrument)"
)
_OF_CFRADIAL = re.compile(
    rf"standard_name ({_STANDARD_NAMES}) is not defined"
    r'|units for \S+, "dB(/km)?" are not recognized'
    r"|(azimuth|elevation|range)'s axis attribute must be"
    r"|.* has duplicate axis U defined by"
    r"|dimensions for auxiliary coordinate variable .* \(n_points\)"
    # Each ray has its own time there, and `ray_times_increase` says whether they are in order.
    r'|Coordinate variable "time" must be strictly monotonic'
)


def _has_failed(score):
    return score[0] < score[1] if isinstance(score, tuple) else score is False


def cf_errors(path):
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as dataset:
        results, failures = suite.run_all(dataset, ["cf:1.8"], skip_checks=[])["cf:1.8"]

    def messages(result):
        return [*result.msgs, *(message for child in result.children for message in messages(child))]

    failed = [result for result in results if result.weight == BaseCheck.HIGH and _has_failed(result.value)]
    errors = {message for result in failed for message in messages(result)}
    return {message for message in errors if not _OF_CFRADIAL.match(message)} | set(failures)
