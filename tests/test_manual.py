"""What the README, the docs and the notebooks show is what their code gives."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import ginarjax as gj

import manual
from manual import FIGURES, NOTEBOOKS, PAGES, ROOT


def _thumbnail(path):
    with Image.open(path) as picture:
        return np.asarray(picture.convert("L").resize((24, 16), Image.Resampling.BOX), float).ravel()


@pytest.mark.parametrize("page", manual.EXAMPLES, ids=lambda page: page.stem)
def test_a_page_shows_its_real_outputs(page, tmp_path, unoptimised):
    assert not manual.differences(manual.run_page(page, tmp_path), page.read_text()), (
        "if it is right, run `make outputs`"
    )
    for picture in tmp_path.glob("*.png"):
        assert f"figures/{picture.name})" in page.read_text()
        # Fonts and margins move a little between versions of Matplotlib.
        assert np.corrcoef(_thumbnail(picture), _thumbnail(FIGURES / picture.name))[0, 1] > 0.9, picture.name


def _outputs(cell):
    """As text, in which a picture is its media type."""
    for output in cell.get("outputs", ()):
        assert output.get("name") != "stderr", output["text"]
        data = output.get("data", {"text/plain": output.get("text")})
        yield (
            "image/png"
            if "image/png" in data
            else re.sub("<.*?>", " ", "".join(data.get("text/html", data["text/plain"])))
        )


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_with_its_real_outputs(path, tmp_path, request):
    if path.stem == "application":
        request.getfixturevalue("shared")
    stored = json.loads(path.read_text())
    for now, then in zip(manual.run_notebook(path, tmp_path).cells, stored["cells"], strict=True):
        # A sampler or a stochastic optimizer takes another path after any change in a last digit.
        relative = 0.2 * ("monte-carlo" in then["metadata"].get("tags", ()))
        assert not manual.differences("\n".join(_outputs(now)), "\n".join(_outputs(then)), relative)
    assert "image/png" in path.read_text()
    assert not re.search(r"/(tmp|home|root|work|Users)/", re.sub(r'"image/png": ".*', "", path.read_text()))


@pytest.mark.parametrize(
    ("found", "same"),
    [("a  0.124 7", True), ("a 0.125 7", False), ("a 0.123 8", False), ("b 0.123 7", False), ("a 0.123", False)],
)
def test_the_comparison_allows_only_the_last_digit_to_move(found, same):
    assert (not manual.differences(found, "a 0.123 7")) == same


def test_links_lead_somewhere_and_every_page_and_figure_is_linked():
    linked = set()
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = (page.parent / target).resolve() if target else page
            assert path.exists(), f"{page.name} links to {target}"
            linked.add(path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
    assert not {*PAGES[1:], *NOTEBOOKS, *FIGURES.glob("*.png")} - linked


def test_the_api_page_names_everything_public():
    api = (ROOT / "docs/api.md").read_text()
    members = [
        name
        for kind in (gj.GINAR, gj.FitResult, gj.BatchResult, gj.JointResult, gj.Forecast)
        for name in dir(kind)
        if name[0] != "_"
    ]
    assert [name for name in (*gj.__all__, *gj.plot.__all__, *members) if not re.search(rf"\b{name}\b", api)] == []


def test_the_messages_on_the_troubleshooting_page_are_in_the_source():
    source = re.sub(r'"\s+f?"', "", " ".join(path.read_text() for path in Path(gj.__file__).parent.rglob("*.py")))
    quoted = re.findall(r'^\| "(.*?)" \|', (ROOT / "docs/troubleshooting.md").read_text(), re.MULTILINE)
    assert len(quoted) > 20
    assert [part for text in quoted for part in text.split("...") if part.strip() not in source] == []
