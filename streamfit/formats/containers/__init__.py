"""Compressed files, archives, workbooks and Parquet, unpacked into the bytes of a plainer format."""
