"""CSV files as people and spreadsheets save them."""

from fovbsm_jax.io.tables.reader import read_table
from fovbsm_jax.io.tables.rows import Row, Table
from fovbsm_jax.io.tables.writer import write_csv

__all__ = ["Row", "Table", "read_table", "write_csv"]
