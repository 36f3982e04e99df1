"""What every reader gives."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from pathlib import Path

from qcstage.io.layout import Layout
from qcstage.volume import Volume


class Source(ABC):
    """An open volume, which can be written out as CF/Radial."""

    volume: Volume

    @abstractmethod
    def write_measured(self, path: Path, without: Collection[str] = ()) -> Layout:
        """Write the volume as it was measured, less some fields, as NetCDF-4."""
