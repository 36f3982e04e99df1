"""Correcting one volume that has arrived, under a name that no other input has."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from qcstage.io.parts.part import Group, Part, read_part
from qcstage.io.readers.cfradial import CfRadial
from qcstage.io.readers.formats import open_volume
from qcstage.io.text.dates import format_time
from qcstage.io.writers.atomic import make_folder
from qcstage.pipeline.batch_worker import Outcome
from qcstage.pipeline.files import checksums, recorded_provenance, to_file
from qcstage.pipeline.paths import Destination
from qcstage.pipeline.provenance import InputRecord
from qcstage.pipeline.routes import StoreRoute
from qcstage.pipeline.stages import run_stages
from qcstage.profile import Profile


@dataclass(frozen=True)
class Delivery:
    profile: Profile
    source_root: Path
    target_root: Path

    def inspect(self, path: Path) -> Part | None:
        """None for a whole volume that has its output already."""
        if not self.profile.input.join_parts:
            inputs = _identities(checksums([path]))
            if any(_made_from(self._plain(path, is_cfradial)) == inputs for is_cfradial in (True, False)):
                return None
        return read_part(path)

    def correct(self, group: Group) -> Outcome:
        inputs = checksums(group.paths)
        with open_volume(group.paths) as opened:
            volume, ours = opened.volume, _identities(inputs)
            names = list(self._names(group.paths[0], isinstance(opened, CfRadial), volume.start_s, inputs))
            others = [
                each
                for path in group.paths
                for is_cfradial in (True, False)
                for each in self._names(path, is_cfradial, volume.start_s, inputs)
            ]
            before = {name: _made_from(name) for name in dict.fromkeys(names + others)}
            if current := next((name for name, theirs in before.items() if theirs >= ours), None):
                return Outcome(group.paths[0], "current", output=current)
            # A late part, or a file that has grown, replaces the output that was made without it.
            earlier = (
                name
                for name, theirs in before.items()
                if theirs and (theirs < ours or _is_redelivered(name, ours, volume.start_s))
            )
            output = next(earlier, None) or next((name for name in names if not before[name]), names[-1])
            volume = replace(volume, warnings=[*volume.warnings, *group.warnings])
            make_folder(output.parent)
            run = run_stages(volume, StoreRoute(self.profile), to_file(opened, output, self.profile), inputs)
        return Outcome(group.paths[0], "written", run.provenance["warnings"], output, run.provenance["steps"])

    def _plain(self, path: Path, is_cfradial: bool) -> Path:
        return Destination(self.source_root, self.target_root, self.profile.output.format).output_of(path, is_cfradial)

    def _names(self, path: Path, is_cfradial: bool, time_s: float, inputs: Sequence[InputRecord]) -> Iterator[Path]:
        """The plain name, then with the volume's time, then with a checksum as well."""
        plain, stamp = self._plain(path, is_cfradial), format_time(time_s).replace("-", "").replace(":", "")
        yield plain
        for more in (stamp, f"{stamp}_{inputs[0]['sha256'][:8]}"):
            yield plain.with_stem(f"{plain.stem}_{more}")


def _identities(inputs: Sequence[InputRecord]) -> set[tuple[str, str]]:
    return {(Path(each["path"]).name, each["sha256"]) for each in inputs}


def _made_from(output: Path) -> set[tuple[str, str]]:
    """Empty if there is no whole output of that name."""
    with suppress(KeyError, TypeError):
        if record := recorded_provenance(output):
            return _identities(record["inputs"])
    return set()


def _is_redelivered(output: Path, inputs: set[tuple[str, str]], time_s: float) -> bool:
    """Whether the output is of the same volume, from an earlier state of the same files."""
    record = recorded_provenance(output)
    same_files = {name for name, _ in _made_from(output)} <= {name for name, _ in inputs}
    return same_files and record is not None and record.get("volume_time") == format_time(time_s)
