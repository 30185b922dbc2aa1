"""The page in Chromium, worked with the mouse."""

import contextlib
import shutil
import time

import numpy as np

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_MARGIN = 12  # around a frame that is fitted to the canvas


def soon(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def chromium():
    return next(filter(None, map(shutil.which, _NAMES)), None)


@contextlib.contextmanager
def new_browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        arguments = ["--disable-gpu", "--disable-quic"]
        with contextlib.closing(
            playwright.chromium.launch(executable_path=chromium(), args=arguments)
        ) as browser:
            yield browser


@contextlib.contextmanager
def new_page(browser, width=1280, height=720):
    """A tab, and the errors that its scripts will raise."""
    with contextlib.closing(browser.new_page(viewport={"width": width, "height": height})) as page:
        errors = []
        page.set_default_timeout(90_000)
        page.on("pageerror", errors.append)
        yield page, errors


class Hand:
    """Points are pixels of a frame of `size`, (H, W), that is shown whole."""

    def __init__(self, page, size):
        self.page, self.size = page, np.array(size[::-1])

    def place(self, point):
        box = self.page.locator("#view").bounding_box()
        room = np.array([box["width"], box["height"]])
        scale = ((room - 2 * _MARGIN) / self.size).min()
        return (room / 2 + (box["x"], box["y"]) + (np.add(point, 0.5) - self.size / 2) * scale).tolist()

    def drag(self, *points, button="left"):
        self.page.mouse.move(*self.place(points[0]))
        self.page.mouse.down(button=button)
        for point in points[1:]:
            self.page.mouse.move(*self.place(point), steps=3)
        self.page.mouse.up(button=button)
        self.settle()

    def box(self, mask):
        rows, columns = np.nonzero(mask)
        self.drag((columns.min(), rows.min()), (columns.max(), rows.max()))

    def press(self, name):
        self.page.get_by_role("button", name=name, exact=True).click()
        self.settle()

    def open(self, link, frame=0):
        self.page.goto(link)
        self.wait_for_frame(frame)

    def keys(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
            self.settle()

    def select(self, row):
        self.page.locator("#objects i").nth(row).click()

    def finish(self):
        """Wait for the end of the job that was just started."""
        self.settle()
        self.page.locator("#propagate", has_text="Propagate").wait_for()

    def propagate(self):
        self.press("Propagate")
        self.finish()

    def settle(self):
        self.page.locator("#view:not(.busy)").wait_for()

    def wait_for_frame(self, frame):
        self.page.locator(f"#view[data-frame='{frame}']").wait_for()

    def wait_for_hint(self, text):
        self.page.locator("#hint", has_text=text).wait_for()

    def scrub(self, frame, count):
        box = self.page.locator("#timeline").bounding_box()
        self.page.mouse.click(box["x"] + 8 + (frame + 0.5) / count * (box["width"] - 16), box["y"] + 10)
        self.wait_for_frame(frame)

    def export(self, *formats):
        """Indexed PNGs, and those formats."""
        self.press("Export…")
        for name in formats:
            self.page.locator(f"#exporting [value={name}]").check()
        self.press("Export")
        self.wait_for_hint("Exported")

    def colour_at(self, point):
        """RGB on the canvas, after the next repaint."""
        return self.colours("view", *self.place(point), 1)[0]

    def colours_of_lane(self, frame, count, row=0):
        """(W, 3) RGB along one frame's part of an object's lane."""
        box = self.page.locator("#timeline").bounding_box()
        step = (box["width"] - 16) / count
        return self.colours("timeline", box["x"] + 8 + frame * step, box["y"] + 32 + 28 * row, int(step))

    def colours_of_ruler(self, frame, count):
        """(W, 3) RGB along the foot of one frame's part of the ruler."""
        box = self.page.locator("#timeline").bounding_box()
        step = (box["width"] - 16) / count
        return self.colours("timeline", box["x"] + 8 + frame * step, box["y"] + 17, int(step))

    def colours(self, canvas, x, y, width):
        script = """async ([id, x, y, width]) => {
            await new Promise(requestAnimationFrame);
            const canvas = document.getElementById(id), box = canvas.getBoundingClientRect();
            return [...canvas.getContext("2d").getImageData(x - box.x, y - box.y, width, 1).data];
        }"""
        return np.reshape(self.page.evaluate(script, [canvas, x, y, width]), (-1, 4))[:, :3]
