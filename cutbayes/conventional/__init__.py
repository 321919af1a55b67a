"""The analyses that a protocol names, as pure functions of one row's patients in two arms.

Each kind of outcome has a module, whose `effects` turns a `Sample` into an `Effect` for each
measure. `inference` turns effects into intervals and tests, and needs no patients.
"""
