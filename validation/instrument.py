"""What Py-ART, xradar and h5py find of the instrument in an input and in its outputs, by CF/Radial's names."""

import gzip
import io
import warnings
from collections import defaultdict

import h5py
import netCDF4
import numpy as np
import pyart
import xradar

LIGHT_M_PER_S = 299_792_458
_POSITION = {"latitude": "lat", "longitude": "lon", "altitude": "height"}
_SAME = {
    "NI": "nyquist_velocity",
    "frequency": "frequency",
    "beamwH": "radar_beam_width_h",
    "beamwV": "radar_beam_width_v",
    "antgainH": "radar_antenna_gain_h",
    "antgainV": "radar_antenna_gain_v",
    "radconstH": "r_calib_radar_constant_h",
    "radconstV": "r_calib_radar_constant_v",
    "NEZH": "r_calib_base_dbz_1km_hc",
    "NEZV": "r_calib_base_dbz_1km_vc",
    "Vsamples": "n_samples",
}
# Py-ART's names for the standard's, and the calibration's copies of the radar's parameters.
_ALIASES = {"radar_rx_bandwidth": "radar_receiver_bandwidth", "r_calib_receiver_bandwidth": "radar_receiver_bandwidth"}


class Found(defaultdict):
    """For each name, the values that it takes anywhere in the volume."""

    def __init__(self):
        super().__init__(set)

    def add(self, name, values):
        values = np.ma.asarray(values)
        if values.dtype.kind in "iuf":
            numbers = np.unique(values.astype(float).filled(np.nan))
            known = numbers[(numbers > -999) & (numbers < 1e12) & (numbers != 0)].tolist()
        else:
            words = (
                netCDF4.chartostring(values.filled(b""), "latin-1")
                if values.dtype == "S1" and values.ndim
                else values.data
            )
            known = [(own.decode() if isinstance(own, bytes) else str(own)).strip("\0 ") for own in words.flat]
        if name == "prt_mode":
            # One file has pieces of these words too.
            known = [word for word in known if word in ("fixed", "dual", "staggered")]
        self[_ALIASES.get(name, name.replace("-", "_").removeprefix("cfradial_"))].update(filter(None, known))

    def add_by_angle(self, angle_deg, nyquist):
        """One number for both, so that a sweep can't have another sweep's Nyquist velocity."""
        self.add("nyquist_by_angle", 100.0 * float(angle_deg) + np.ma.asarray(nyquist, float))

    def lost_in(self, output):
        """The values that an output lacks. It has one frequency, where a magnetron's drifts from sweep to sweep."""

        def holds(name, value):
            if isinstance(value, str):
                return value in output[name]
            return np.isclose(numbers[name], value, 1e-4 if name == "frequency" else 1e-5, 0).any()

        numbers = {name: np.array([own for own in output[name] if not isinstance(own, str)]) for name in self}

        lost = {name: [value for value in values if not holds(name, value)] for name, values in self.items()}
        return {name: (sorted(values)[:3], sorted(output[name])[:3]) for name, values in lost.items() if values}


def _of_radar(found, radar):
    groups = (radar.instrument_parameters or {}) | (radar.radar_calibration or {})
    for name, variable in (groups | {name: getattr(radar, name) for name in (*_POSITION, "fixed_angle")}).items():
        if name not in ("r_calib_index", "r_calib_time"):
            found.add(name, np.ma.median(variable["data"]) if name in _POSITION else variable["data"])
    if "nyquist_velocity" in groups:
        for angle_deg, rays in zip(radar.fixed_angle["data"], radar.iter_slice(), strict=True):
            found.add_by_angle(angle_deg, np.ma.median(groups["nyquist_velocity"]["data"][rays]))


def _of_odim(found, file):
    is_si = "2_4" in str(file.attrs.get("Conventions"))
    for name, own in _POSITION.items():
        found.add(name, file["where"].attrs[own])
    for sweep in (file[name] for name in file if name.startswith("dataset")):
        how = {name: own for group in (file, sweep) if "how" in group for name, own in group["how"].attrs.items()}
        numbers = {name: float(np.ravel(own)[0]) for name, own in how.items() if np.asarray(own).dtype.kind in "iuf"}
        for name, own in how.items():
            if name in _SAME or "_" in name or name == "frequency":
                found.add(_SAME.get(name, name), own)
        for name in ("elangle", "az_angle"):
            found.add("fixed_angle", angle_deg := np.ravel(sweep["where"].attrs.get(name, np.nan))[0])
            found.add_by_angle(angle_deg, numbers.get("NI") or np.nan)
        if (wavelength := numbers.get("wavelength")) and "frequency" not in how:
            found.add("frequency", LIGHT_M_PER_S / (wavelength if wavelength < 0.3 else wavelength / 100))
        if "beamwH" not in how:
            found.add("radar_beam_width_h", numbers.get("beamwidth", 0))
        if prf_hz := numbers.get("highprf"):
            found.add("prt", 1 / max(prf_hz, numbers.get("lowprf", 0)))
        pulse, bandwidth = numbers.get("pulsewidth", 0), numbers.get("RXbandwidth", 0)
        found.add("pulse_width", pulse if pulse < 1e-3 else pulse * 1e-6)
        found.add("radar_receiver_bandwidth", bandwidth if is_si and bandwidth > 1e3 else bandwidth * 1e6)


def _of_gamic(found, path):
    """Py-ART fails on some of these files. xradar reads their position and the Nyquist velocity."""
    tree = xradar.io.open_gamic_datatree(str(path))
    for name in _POSITION:
        found.add(name, tree[name].values)
    for sweep in (own for name, own in tree.children.items() if name.startswith("sweep")):
        if "nyquist_velocity" in sweep and sweep["nyquist_velocity"].item():
            found.add("nyquist_velocity", float(sweep["nyquist_velocity"]))
    with h5py.File(path) as file:
        found.add("frequency", LIGHT_M_PER_S / file["scan0/how"].attrs["radar_wave_length"])
        found.add("fixed_angle", file["scan0/how"].attrs["elevation"])
        found.add("prt", 1 / file["scan0/how"].attrs["PRF"])
        found.add("radar_beam_width_h", file["how"].attrs["azimuth_beam"])


def _of_rainbow(found, content):
    header = xradar.io.backends.rainbow.xmltodict.parse(content.partition(b"<!-- END XML -->")[0])["volume"]
    sensor, scan = header.get("sensorinfo") or header["radarinfo"], header["scan"]
    found.add("frequency", LIGHT_M_PER_S / float(sensor["wavelen"]))
    found.add("radar_beam_width_h", float(sensor["beamwidth"]))
    for own in scan["slice"] if isinstance(scan["slice"], list) else [scan["slice"]]:
        found.add("fixed_angle", float(own["posangle"]))
        found.add("nyquist_velocity", float(own.get("dynv", {}).get("@max", 0)))
        found.add("prt", 1 / float(own.get("highprf", "inf")))


def in_input(parts):
    """Empty for China's formats, which no peer here reads."""
    found = Found()
    contents = [path.read_bytes() for path in parts]
    contents = [gzip.decompress(own) if own.startswith(b"\x1f\x8b") else own for own in contents]
    with warnings.catch_warnings(action="ignore"):
        if contents[0].startswith(b"AR2V"):
            _of_radar(found, pyart.io.read_nexrad_archive(io.BytesIO(b"".join(contents)), include_fields=[]))
            return found
        for path, content in zip(parts, contents, strict=True):
            if content.startswith(b"<volume"):
                _of_rainbow(found, content)
            elif path.suffix == ".nc":
                _of_radar(found, pyart.io.read_cfradial(str(path), delay_field_loading=True))
            elif content.startswith(b"\x1b\0"):
                _of_radar(found, pyart.io.read_sigmet(str(path), include_fields=[]))
                # Py-ART gives the height of the ground, and not that of the antenna.
                del found["altitude"]
            elif h5py.is_hdf5(path):
                with h5py.File(path) as file:
                    _of_odim(found, file) if "dataset1" in file else _of_gamic(found, path)
    return found


def in_output(path):
    """A new CF/Radial file has as a global attribute what the standard has no variable for."""
    found = Found()
    with h5py.File(path) as file:
        if "dataset1" in file:
            _of_odim(found, file)
            return found
    with warnings.catch_warnings(action="ignore"), netCDF4.Dataset(path) as dataset:
        _of_radar(found, pyart.io.read_cfradial(str(path), delay_field_loading=True))
        for name in dataset.ncattrs():
            value = dataset.getncattr(name)
            found.add(name.removeprefix("odim_"), value.split("; ") if isinstance(value, str) else value)
        for name in (name for name, own in dataset.variables.items() if own.dimensions == ("time",)):
            found.add(name.removeprefix("odim_"), dataset[name][...])
    return found
