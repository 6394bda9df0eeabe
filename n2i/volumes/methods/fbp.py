"""Filtered backprojection. In a cone it is FDK."""

from n2i.passes import Engine, LazyArray, LazyScan


def fbp(scan: LazyScan, engine: Engine) -> LazyArray:
    return scan.fbp() if scan.tall else scan.A.fbp(scan.y)


METHOD = fbp
