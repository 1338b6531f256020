"""Reads tables as people save them. It knows files, cells and units, and nothing of trades.

A `Folder` turns a file into a `Sheet` of cells. A `Header` names its columns from a `Layout` and
the job's options. A `Table` then skips what is not data, and parses the rest into rows.
"""
