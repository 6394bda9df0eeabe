"""Kinds of file that several formats are built on."""
