"""Remake the report's and the tutorial's pictures: python -m docs.images.make_report"""

import io
import tempfile
from pathlib import Path

from PIL import Image
from selenium.webdriver import Keys
from selenium.webdriver.support.select import Select

from tests.output.report.chromium import chromium, open_report, wait_until
from tests.support import trackbeam

WIDTH = 1280
COMMANDS = (
    "simulate airport -o plots.csv",
    "run plots.csv -o out --site 39.55,2.73,10",
    "report out",
)


def save(png: bytes, name: str, height: int | None = None) -> None:
    """With a palette, which makes the file a third of the size."""
    picture = Image.open(io.BytesIO(png)).convert("RGB")
    picture = picture.crop((0, 0, picture.width, height or picture.height))
    picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2, dither=Image.Dither.NONE)
    picture.save(Path(__file__).with_name(name), optimize=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, chromium() as browser:
        for command in COMMANDS:
            trackbeam(*command.split(), cwd=scratch, check=True)
        open_report(browser, Path(scratch, "report.html"), WIDTH, 1600)
        over_time = browser.find_element("id", "over-time")
        save(browser.get_screenshot_as_png(), "report.png", int(over_time.rect["y"]))

        browser.find_element("id", "search").send_keys("SIM105", Keys.ENTER)
        Select(browser.find_element("id", "units")).select_by_value("nautical")
        wait_until(browser, "document.getElementById('history').textContent.includes('(ft)')")
        save(over_time.screenshot_as_png, "tutorial-flight.png")


if __name__ == "__main__":
    main()
