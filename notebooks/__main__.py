"""Run the notebooks from top to bottom, and keep their outputs in copies or in place."""

import argparse
import os
import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError

from notebooks._tidy import tidy

_HERE = Path(__file__).parent
NOTEBOOKS = {path.stem: path for path in sorted(_HERE.glob("*.ipynb"))}


def execute(path: Path, out: Path, quick: bool = False) -> str | None:
    """Write an executed copy into `out`, as far as it got. Returns the error, if there is one."""
    notebook = nbformat.read(path, as_version=4)
    if quick:
        for cell in notebook.cells:
            cell.source = cell.source.replace("QUICK = False", "QUICK = True")
    with tempfile.TemporaryDirectory() as sockets:
        # With no folders to search, "python3" is this interpreter and never a user's own kernel.
        kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
        if os.name == "posix":  # elsewhere, TCP on loopback
            kernel.transport, kernel.ip = "ipc", str(Path(sockets, "k"))
        client = NotebookClient(notebook, kernel, resources={"metadata": {"path": path.parent}})
        try:
            client.execute(cleanup_kc=True)
        except (CellExecutionError, DeadKernelError) as error:
            return str(error)
        finally:
            tidy(notebook)
            nbformat.write(notebook, out / path.name)
    return None


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m notebooks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NOTEBOOKS)}")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="few draws: check that they run")
    mode.add_argument("--store", action="store_true", help="keep the outputs in the notebooks too")
    parser.add_argument("--out", type=Path, default=_HERE / "executed", help="where copies go")
    options = parser.parse_args(arguments)
    names = [Path(name).stem for name in options.names] or list(NOTEBOOKS)
    if unknown := [name for name in names if name not in NOTEBOOKS]:
        parser.error(f"no notebook {', '.join(unknown)}; choose from {', '.join(NOTEBOOKS)}")
    if options.out.resolve() == _HERE.resolve():
        parser.error("--out would overwrite the notebooks; for that, use --store")
    options.out.mkdir(parents=True, exist_ok=True)
    failed = False
    for name in names:
        error = execute(NOTEBOOKS[name], options.out, options.quick)
        print(f"{'FAILED' if error else 'ok':6} {options.out / NOTEBOOKS[name].name}", flush=True)
        if error:
            print(error, file=sys.stderr)
            failed = True
        elif options.store:
            shutil.copyfile(options.out / NOTEBOOKS[name].name, NOTEBOOKS[name])
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
