"""Run the pages that are named, or all that draw a picture, and keep the pictures."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parent
CODE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)

for page in FOLDER.rglob("*.md"):
    code = "\n".join(CODE.findall(page.read_text(encoding="utf-8")))
    picture = f"{page.stem}.png"
    if picture not in code or page.stem not in (sys.argv[1:] or [page.stem]):
        continue
    with tempfile.TemporaryDirectory() as scratch:
        for data in page.parent.glob("*.csv"):
            shutil.copy(data, scratch)
        subprocess.run([sys.executable, "-c", code], cwd=scratch, check=True)
        shutil.copy(Path(scratch) / picture, page.parent)
