"""Boards, sources and meters behind small protocols."""
