"""From files and data frames to a `Study`, and from a study to arrays."""
