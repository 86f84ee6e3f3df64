"""Reconstruction from file to file, in steps that any process may take and that survive a kill.

A `Job` turns one scan into one result and decides what is left to do. A `Pool` runs its tasks, here, in
worker processes or on a cluster. Workers save slices, checkpoints and the joined result in the job's
`WorkFolder`, and only the job moves that result into place.
"""
