"""Verdicts as the JUnit XML that CI servers show."""

import re
from collections.abc import Sequence
from xml.etree import ElementTree

from qcstage.regress.runner import Verdict

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_TAGS = {"failed": "failure", "error": "error", "updated": "system-out"}


def _legal(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def to_junit(suite_name: str, verdicts: Sequence[Verdict]) -> str:
    statuses, name = [each.status for each in verdicts], _legal(suite_name)
    counts = {
        "tests": len(verdicts),
        "failures": statuses.count("failed"),
        "errors": statuses.count("error"),
        "skipped": 0,
    }
    totals = {key: str(count) for key, count in counts.items()} | {
        "time": f"{sum(each.duration_s for each in verdicts):.3f}"
    }
    root = ElementTree.Element("testsuites", totals)
    suite = ElementTree.SubElement(root, "testsuite", totals, name=name)
    for verdict in verdicts:
        case = ElementTree.SubElement(
            suite, "testcase", name=_legal(verdict.name), classname=name, time=f"{verdict.duration_s:.3f}"
        )
        if tag := _TAGS.get(verdict.status):
            attributes = {} if verdict.status == "updated" else {"message": _legal(verdict.lines[0])}
            ElementTree.SubElement(case, tag, attributes).text = _legal("\n".join(verdict.lines))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="utf-8"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
