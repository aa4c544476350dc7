"""The live page: a job's progress, pattern, gains and warnings in a browser on this computer."""

from controller.reports.live.listener import LivePage, live_page

__all__ = ["LivePage", "live_page"]
