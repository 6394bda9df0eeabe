"""Cone beams take the same kernels, which then interpolate between layers too."""

from n2i.physics.backends.triton import backproject, backproject_transpose, project, transpose, workspace

__all__ = ["backproject", "backproject_transpose", "project", "transpose", "workspace"]
