"""The figure that plots draw on. Importing this loads matplotlib, but not pyplot."""

import io

from matplotlib.figure import Figure


class Page(Figure):
    """A figure that shows in a notebook although pyplot has never set one up."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
