"""The former home of `n2i.training.writer`."""

from n2i.training.writer import SliceWriter, file_name

__all__ = ["SliceWriter", "file_name"]
