"""Checks: functions from evidence to doubts, behind one gate."""
