"""The one reader of tables: CSV and spreadsheets, as people save them."""

from peerwatt.readers._tables.read import read_table
from peerwatt.readers._tables.table import Table, loose

__all__ = ["Table", "loose", "read_table"]
