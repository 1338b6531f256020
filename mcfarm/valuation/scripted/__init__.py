"""Custom products on paths, under any model.

`observing` asks the table for what a script reads, and for what tells its value. `training` fits
that value on separate paths. `values` runs the script, makes its calls, and adds to the fit the
amounts that are fixed but not yet paid.
"""
