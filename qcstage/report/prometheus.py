"""Health in Prometheus's text format."""

from collections.abc import Iterable, Sequence

from qcstage.common.days import DAY_S
from qcstage.report.diagnosis import Health
from qcstage.report.findings import WORST_FIRST, Status

_STATUSES = "0 ok, 1 warning, 2 critical, 3 unknown"


def _labels(**values: str) -> str:
    return "{" + ",".join(f'{name}="{_escaped(value)}"' for name, value in values.items()) + "}"


def _escaped(value: str) -> str:
    # The format is UTF-8, and a file's name need not be.
    text = value.encode(errors="backslashreplace").decode()
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")


def _worst(samples: Iterable[tuple[str, Status]]) -> dict[str, float]:
    """Two profiles may have one site's name. A series may come only once, and must not hide an alarm."""
    worst: dict[str, Status] = {}
    for labels, status in samples:
        worst[labels] = min(status, worst.get(labels, status), key=WORST_FIRST.index)
    return {labels: int(status) for labels, status in worst.items()}


def to_prometheus(sites: Sequence[Health]) -> str:
    checks = [(health.site, check) for health in sites for check in health.checks]
    estimates = {
        _labels(site=site, source=check.source, quantity=check.quantity): check.estimate
        for site, check in checks
        if check.estimate
    }
    families: dict[tuple[str, str], dict[str, float]] = {
        ("status", f"The worst of all checks: {_STATUSES}."): _worst(
            (_labels(site=health.site), health.status) for health in sites
        ),
        ("check_status", f"Of one check: {_STATUSES}."): _worst(
            (_labels(site=site, source=check.source, quantity=check.quantity, test=check.test), check.status)
            for site, check in checks
        ),
        ("estimate", "The latest usable estimate, in the unit that its quantity names."): {
            labels: round(estimate.number, 4) for labels, estimate in estimates.items()
        },
        ("estimate_timestamp_seconds", "The date of that estimate."): {
            labels: estimate.day * DAY_S for labels, estimate in estimates.items()
        },
    }
    lines = []
    for (name, description), samples in families.items():
        lines += [f"# HELP qcstage_{name} {description}", f"# TYPE qcstage_{name} gauge"]
        lines += [f"qcstage_{name}{labels} {value}" for labels, value in samples.items()]
    return "\n".join(lines) + "\n"
