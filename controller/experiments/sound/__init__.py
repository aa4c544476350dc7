"""Sounding at the bench: of every link with `sound`, and of one with `focus`."""

from controller.experiments.sound.procedure import sound, sound_links

__all__ = ["sound", "sound_links"]
