"""`n2i fit`, `validate`, `test` and `predict`."""
