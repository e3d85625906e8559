"""Reading events from files, dicts and data frames.

`data_sources` lists what a caller gave, and `read_source` reads one of them in batches. pyarrow is
imported only once a table is read.
"""

from monitor.files.batches import LocatedBatch
from monitor.files.pipeline import Stage, read_source
from monitor.files.sources import Data, DataSource, data_sources, file_source, named_files
from monitor.files.streams import STDIN, file_and_sheet

__all__ = [
    "STDIN",
    "Data",
    "DataSource",
    "LocatedBatch",
    "Stage",
    "data_sources",
    "file_and_sheet",
    "file_source",
    "named_files",
    "read_source",
]
