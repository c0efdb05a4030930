"""Make a notebook's outputs small, and free of what belongs to the machine that ran it."""

import base64
import io
import re

from nbformat import NotebookNode
from PIL import Image

_WIDTH, _COLOURS = 900, 64  # of a picture
_WARNING = re.compile(r"^.+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def tidy(notebook: NotebookNode) -> None:
    notebook.metadata.pop("widgets", None)
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)  # the timings
        if cell.cell_type == "code":
            for output in cell.outputs:
                _tidy_output(output)
            cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def _tidy_output(output: NotebookNode) -> None:
    if output.output_type == "stream":
        # A progress bar redraws its line, and a warning starts with its file's path.
        lines = [line for line in output.text.split("\n") if "\r" not in line.rstrip("\r")]
        text = _WARNING.sub(r"\1", "\n".join(lines))
        text = re.sub(r"(?m)^TqdmWarning: IProgress.*\n", "", text)  # of this machine's widgets
        output.text = text if text.strip() else ""
    data = output.get("data", {})
    if "image/png" in data:
        data["image/png"] = _smaller(data["image/png"])
    if "text/html" in data:
        data["text/html"] = re.sub(r">\n +<(?=/?t)", "><", data["text/html"])


def _smaller(png: str) -> str:
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.thumbnail((_WIDTH, picture.height), Image.Resampling.LANCZOS)
    # Of Pillow's methods this one keeps the colour of a thin line, and the white of the page.
    picture = picture.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1)
    picture.save(file := io.BytesIO(), "png", optimize=True)
    return base64.b64encode(file.getvalue()).decode()
