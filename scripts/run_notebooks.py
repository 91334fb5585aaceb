"""Execute the notebooks. With --write, keep their outputs."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

for path in sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb")):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if "--write" in sys.argv:
        for cell in notebook.cells:
            if cell.cell_type == "code":  # progress bars go to standard error
                cell.outputs = [out for out in cell.outputs if out.get("name") != "stderr"]
        nbformat.write(notebook, path)
    print(f"{path.name} ran.")
