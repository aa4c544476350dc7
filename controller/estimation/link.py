"""What a fit gives: a link, and the coupling of its surface."""

from controller.model.link import Link, SurfaceCoupling

__all__ = ["Link", "SurfaceCoupling"]
