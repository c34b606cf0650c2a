"""Restoration in overlapping tiles."""
