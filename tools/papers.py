"""Make the manual's pages on the papers from their reports: python -m tools.papers [NAME ...]"""

import re
import shutil
import sys
from pathlib import Path

from jaxevo import cli
from jaxevo.studies.papers import PAPERS

PAGES = Path(__file__).parent.parent / "docs" / "papers"


def publish(name: str, folder: Path) -> None:
    """The report in `folder` as a page. Its CSV files stay behind."""
    report = (folder / "report.md").read_text("utf-8")
    shutil.rmtree(PAGES / name, ignore_errors=True)
    (PAGES / name).mkdir()
    for picture in re.findall(r"\]\((\S+\.png)\)", report):
        shutil.copy(folder / picture, PAGES / name)
        report = report.replace(f"({picture})", f"({name}/{picture})")
    (PAGES / f"{name}.md").write_text(re.sub(r" The numbers are in `\S+`\.", "", report), "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:] or PAPERS:
        if status := cli.main(["reproduce", name]):
            sys.exit(status)
        publish(name, Path(f"{name}-results"))
