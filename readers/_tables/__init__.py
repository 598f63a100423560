"""The one reader of tables: CSV and spreadsheets, as people save them."""

from peerwatt.readers._tables.read import read_table
from peerwatt.readers._tables.table import InputTable
from peerwatt.readers._text import loose

__all__ = ["InputTable", "loose", "read_table"]
