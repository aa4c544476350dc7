"""The former place of `controller.checking.delivery`."""

from controller.checking.delivery import deliver, slot_fields, slot_gains

__all__ = ["deliver", "slot_fields", "slot_gains"]
