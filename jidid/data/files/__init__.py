"""Files as people save them."""

from jidid.data.files.reader import File, is_parquet, read

__all__ = ["File", "is_parquet", "read"]
