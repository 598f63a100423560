"""Successive markets in one folder: a result for each day, and the reputation that they carry forward."""
