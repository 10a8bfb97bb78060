"""The files and arrays of vibrational-structure programs, in hartree and mass-weighted atomic units."""

from ._mop import MopReport, write_mop
from ._pennylane import from_pennylane
from ._sindo_reader import read_sindo
from ._sindo_writer import write_sindo

__all__ = ["MopReport", "from_pennylane", "read_sindo", "write_mop", "write_sindo"]
