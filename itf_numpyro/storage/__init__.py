"""A fit as one netCDF file. docs/format.md describes the format."""

from itf_numpyro.storage.records import load, save

__all__ = ["load", "save"]
