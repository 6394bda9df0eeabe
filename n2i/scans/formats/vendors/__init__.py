"""The files of commercial scanners."""
