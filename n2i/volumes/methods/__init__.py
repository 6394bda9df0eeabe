"""The values of `--method`. Each module's `METHOD` is a function `(scan, engine) -> volume`, or a Fitter."""
