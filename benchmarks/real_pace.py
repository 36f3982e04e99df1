"""The four radars of the network through `batch` and `watch`, to both formats: python -m benchmarks.real_pace

Each radar's profile is the one that `init` drafts from its folder. `watch` gets the files at 60 times their real pace.
It exits with 1 unless each volume is written once, from all three of its files.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from itertools import product
from pathlib import Path

from qcstage.io.parts.part import read_part
from validation.paths import DATA
from validation.runs import QCSTAGE

SPEED = 60


def watch(source, folder):
    """The number of times that it wrote a volume."""
    (folder / "in").mkdir()
    parts = sorted(map(read_part, source.iterdir()), key=lambda each: each.end_s)
    command = [*QCSTAGE, "watch", "--profile", "p.toml", "--out", "out", "--settle", "0.2", "--json", "in"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as run:
        for part, before in zip(parts, [parts[0], *parts], strict=False):
            time.sleep((part.end_s - before.end_s) / SPEED)
            shutil.copy(part.path, folder / "in")
        time.sleep(10)
        run.terminate()
        return sum(json.loads(line)["status"] == "written" for line in run.stdout)


def main():
    all_right = True
    for source, command, form in product(
        sorted((DATA / "network").iterdir()), ("batch", "watch"), ("cfradial", "odim")
    ):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            draft = subprocess.run([*QCSTAGE, "init", source], capture_output=True, text=True, check=True).stdout
            (folder / "p.toml").write_text(f'{draft}[output]\nformat = "{form}"\n')
            if command == "batch":
                arguments = ["batch", "--profile", "p.toml", "--out", "out", source]
                done = subprocess.run([*QCSTAGE, *arguments], cwd=folder, capture_output=True, text=True, check=True)
            n_written = watch(source, folder) if command == "watch" else int(done.stdout.split()[0])
            n_parts = [len(json.loads(each.read_text())["inputs"]) for each in folder.glob("out/*.json")]
        all_right &= (n_written, n_parts) == (5, [3] * 5)
        print(f"{source.name}, {command}, {form}: {n_written} written, from {n_parts} files", flush=True)
    return int(not all_right)


if __name__ == "__main__":
    sys.exit(main())
