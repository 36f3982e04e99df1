import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

from qcstage.estimation import estimates
from qcstage.simulate import Radar
from qcstage.simulate.days import box_scan
from tests.helpers import ALL_STEPS, apply, profile_of, write_cfradial, write_profile
from tests.report.test_monitoring import ALL, site_evidence, write_temperatures
from tests.sites import DAY_1, DAY_1_S, STORE, birdbath_evidence, evidence_in
from tests.sources.test_pairing import PAIRED, event, write_reference


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = [], {}, []
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        if text.strip() and self.tags:
            self.texts.setdefault(self.tags[-1], []).append(text.strip())


def report(cli, text, *flags):
    cli("report", "--profile", write_profile(text), *flags, "report.html")
    return Page("report.html")


def test_a_full_site_shows_everything_and_needs_nothing_else(cli):
    text = (
        STORE
        + write_temperatures(15 + np.sin(np.arange(30) / 3) * 5)
        + PAIRED.replace("[radar]\nradome_diameter_m = 4.5", "")
    )
    text += ALL + '[zdr_offset]\nsources = ["blend"]\n[[resets]]\ntime = 2024-05-05\nnote = "new <b>TR</b> cell"\n'
    ours, theirs = event().volumes(0)
    write_reference(theirs)
    scan = box_scan(replace(Radar(), solar_flux_sfu=170), DAY_1_S + 8 * 3600)
    evidence = site_evidence(30, 0, 28, transmitter_db=-3) + evidence_in([ours], profile_of(text))
    estimates.record(
        profile_of(text),
        evidence + [each for each in evidence_in([scan], profile_of(text)) if each.source == "box_scan"],
    )
    page = report(cli, text)
    assert page.texts["h2"] == [
        "ZDR offset",
        "Z offset",
        "The sun",
        "Sun hits",
        "Box scan",
        "ZDR offset and temperature",
        "Tower 1: cimetta",
        "Attenuation and radome",
        "Pairing",
        "Resets",
    ]
    assert page.texts["b"][0] == "critical"
    assert "transmitter or the radome" in page.texts["li"][0]
    assert {link[:22] for link in page.links} == {"data:image/png;base64,"}
    assert "Pairing" not in report(cli, text, "--from", "2024-05-10", "--to", "2024-05-20").texts["h2"]


def test_one_source_shows_only_that(cli):
    estimates.record(profile_of(STORE), birdbath_evidence(DAY_1, 0.2, np.random.default_rng(0)))
    assert report(cli, STORE + "[birdbath]").texts["h2"] == ["ZDR offset"]


def test_an_empty_store_is_unknown_and_a_name_stays_text(cli):
    page = report(cli, '[site]\nname = "<script>alert(1)</script>"\n' + STORE + ALL_STEPS + "[sun]")
    assert page.texts["h1"] == ["<script>alert(1)</script>"]
    assert (page.texts["b"][:2], {"script", "img"} & set(page.tags)) == (["unknown", "+0.30 dB"], set())


@pytest.mark.parametrize(
    "geometry", [{}, {"elevation": np.linspace(0, 40, 36), "azimuth": np.full(36, 10.0)}, {"elevations": (90,)}]
)
@pytest.mark.parametrize("mode", ["replace", "add"])
def test_explain_draws_the_correction(cli, mode, geometry):
    apply(cli, ALL_STEPS + f'[output]\nfields = "{mode}"', write_cfradial(**geometry))
    cli("explain", "out.nc", "--plot", "out.png")
    red, _, blue = np.moveaxis(matplotlib.image.imread("out.png")[:330, 830:1050, :3], -1, 0)
    assert (red > blue + 0.1).mean() > 0.1


def test_the_demo_follows_the_fault_and_leaves_its_files(cli):
    text = cli("demo", "d").out
    true_db, applied_db = np.array(re.findall(r"^2024\S+ +(\S+) +(\S+)", text, re.MULTILINE), float).T
    assert np.abs(true_db - applied_db)[[*range(2, 10), 11, 12, 13]].max() < 0.1
    assert "points to the receiver" in text
    assert all(
        float(after) < float(before) / 3 for before, after in re.findall(r"(\S+) dB before, (\S+) dB after", text)
    )
    assert {"demo_out.nc", "demo_out.png", "demo_report.html"} <= {path.name for path in Path("d").iterdir()}
