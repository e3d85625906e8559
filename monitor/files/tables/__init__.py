"""Reading tables: delimited text, Excel workbooks, Parquet and data frames."""
