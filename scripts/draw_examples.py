"""Run the examples of docs/deblur.md, and draw the picture that follows each."""

import re
from pathlib import Path
from typing import Any

import torch
from PIL import Image

PAGE = Path(__file__).parents[1] / "docs" / "deblur.md"
SIDE = 256


def main() -> None:
    names: dict[str, Any] = {}
    examples = re.findall(r"```python\n(.*?)```\n\n(?:!\[.*?\]\((.*?)\))?", PAGE.read_text("utf-8"), re.S)
    for code, picture in examples:
        exec(code, names)
        if picture:
            images = [names["truth"], names["rough"], names["result"].x]
            panels = [torch.nn.functional.interpolate(_shown(image), (SIDE, SIDE)) for image in images]
            row = torch.cat(panels, -1)[0, 0]
            Image.fromarray((255 * row).round().byte().numpy()).save(PAGE.parent / picture, optimize=True)


def _shown(image: torch.Tensor) -> torch.Tensor:
    return (image.abs() if image.is_complex() else image).detach().clamp(0, 1)


if __name__ == "__main__":
    main()
