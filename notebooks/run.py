"""Execute the notebooks. With --save, store their new outputs."""

import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    folder = Path(__file__).parent
    for path in sorted(folder.glob("*.ipynb")):
        started, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=600, record_timing=False, resources=resources).execute()
        if "--save" in sys.argv:
            nbformat.write(notebook, path)
        print(f"{path.name}: ran in {time.perf_counter() - started:.0f} s", flush=True)
