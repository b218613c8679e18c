"""Finds the files and areas that the damage touches: one walk, intersected with the damage.

`request` runs in the parent. `survey` and what it imports run in the worker.
"""
