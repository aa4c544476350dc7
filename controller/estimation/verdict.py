"""Kept until the scan imports from `checking.tolerances`."""

from controller.checking.tolerances import CLEARANCE_DB

__all__ = ["CLEARANCE_DB"]
