"""Runs the notebooks under examples/, and saves them with their outputs: `make notebooks`.

Pictures are reduced to 64 colours, and what only served while a cell ran is left out, so that each
notebook stays small.
"""

import base64
import io
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image


def smaller(png):
    image, file = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    image.convert("RGB").quantize(64, dither=Image.Dither.NONE).save(file, "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()


for path in sorted((Path(__file__).parents[1] / "examples").glob("*.ipynb")):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=300, record_timing=False, resources=resources).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in (x for x in notebook.cells if x.cell_type == "code"):
        cell.outputs = [x for x in cell.outputs if x.get("data") != {"text/plain": ""}]
        for data in (x.data for x in cell.outputs if "image/png" in x.get("data", {})):
            data["image/png"] = smaller(data["image/png"])
    nbformat.write(notebook, path)
