"""Bytes, text, tables and arrays: what all kinds of file share."""
