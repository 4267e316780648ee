"""The parts of a page that run in the browser. Each is handed plain data, which Vue shows as text.

NiceGUI redraws a page's every element on any change. Fifty cards as one element take a few milliseconds.
"""

import nicegui.elements.scene.scene  # noqa: F401  (puts three.js on the import map, for the head)
from nicegui import json
from nicegui.element import Element


class Component(Element, dependencies=["shown.js"]):
    def show(self, view: object) -> None:
        """Send `view` to the browser, unless it has it already."""
        if (text := json.dumps(view)) != self.props.get("json"):
            self.props["json"] = text


class Bar(Component, component="bar.js"):
    """The strips at the top, the sound, and the check of the link to this process. Emits `echo`."""


class Faults(Component, component="faults.js"):
    """What is wrong, and what to do about it."""


class Alerts(Component, component="alerts.js"):
    """A card for each open alert. Emits `acknowledge`, with an id."""


class Tiles(Component, component="tiles.js"):
    """A tile for each athlete."""


class Head(Component, component="head.js"):
    """A head in three dimensions, turned by a quaternion [w, x, y, z] in SAE J211 axes."""


class Rows(Component, component="rows.js"):
    """A list of anything, each row with its own buttons."""


class Sheet(Component, component="sheet.js"):
    """A form that covers the page but not the bar. Emits `choose` and `cancel`."""


class Upload(Element, component="upload.js"):
    """A button that posts a file to `path`, and shows the answer."""
