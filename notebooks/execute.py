"""Execute notebooks in place: ``python notebooks/execute.py [NOTEBOOK...]``."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb"))):
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=None, record_timing=False).execute()
        nbformat.write(notebook, path)
        print(f"executed {path.name}")
