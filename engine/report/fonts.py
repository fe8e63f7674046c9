"""The report's typefaces, which come with Matplotlib: STIX, a Times design, and a fall-back."""

import unicodedata
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path

from readout.engine.errors import listed

# Family, weight, style and file.
FACES = (
    ("STIXGeneral", "normal", "normal", "STIXGeneral.ttf"),
    ("STIXGeneral", "bold", "normal", "STIXGeneralBol.ttf"),
    ("STIXGeneral", "normal", "italic", "STIXGeneralItalic.ttf"),
    ("DejaVu Sans", "normal", "normal", "DejaVuSans.ttf"),
)


def font_path(name: str) -> Path:
    """Where a font file is, found without the cost of importing Matplotlib."""
    spec = find_spec("matplotlib")
    assert spec is not None
    assert spec.origin is not None
    return Path(spec.origin).parent / "mpl-data" / "fonts" / "ttf" / name


def glyph_warnings(texts: Iterable[str]) -> list[str]:
    """A warning if the texts have characters that the fonts lack."""
    from matplotlib.ft2font import FT2Font

    covered = {
        code
        for *_, style, name in (FACES[0], FACES[-1])
        for code in FT2Font(str(font_path(name))).get_charmap()
    }
    lacking = sorted(
        {c for text in texts for c in text if ord(c) not in covered and not c.isspace()}
    )
    if not lacking:
        return []
    names = listed(f"U+{ord(c):04X} ({unicodedata.name(c, 'unnamed').lower()})" for c in lacking)
    return [
        f"The report's fonts lack the character {names}, which the PDF and the figures may show "
        "in another font or as a box. Give other labels under [report]."
    ]
