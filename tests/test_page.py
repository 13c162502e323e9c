"""The listening page, in a real browser."""

import os
import shutil

import mido
import pytest
import torch

import torchtimbre as tt
from tests.signals import RATE, render

ODD = '</script><img src=x onerror="window.ran=1">'
NOTES = [
    tt.Note(0.2, 1.8, 57, "cello", 0.8, voice=0, alternatives=(("bassoon", 0.15),)),
    tt.Note(0.3, 1, 76, ODD, 0.6, voice=1),
]
NOTES += [tt.Note(1.1, 1.8, 74, ODD, 0.6, voice=1)]


@pytest.fixture(scope="module")
def browser():
    if not (path := shutil.which("chromium")) and not os.environ.get("CI"):
        pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def show(browser, tmp_path):
    page, errors = browser.new_page(offline=True), []
    page.on("pageerror", errors.append)

    def show(audio, notes):
        tt.listening_page(audio, notes, sample_rate=RATE, title=ODD).save(tmp_path / "a.html")
        page.goto((tmp_path / "a.html").as_uri())
        page.wait_for_selector("#play:enabled")
        return page

    yield show
    page.close()
    assert not errors


def test_a_voice_is_corrected_by_keyboard_and_names_stay_text(show):
    page = show(render(NOTES, 2), NOTES)
    assert (page.title(), page.locator("img").count()) == (ODD, 0)
    assert ODD in page.inner_text("#line-up")
    for key in ("ArrowRight", "ArrowUp", "r"):
        page.keyboard.press(key)
    page.keyboard.type('=erhu, "first"')
    page.keyboard.press("Shift+Enter")
    with page.expect_download() as download:
        page.click("#download")
    assert tt.read_notes(download.value.path()) == [
        tt.Note(n.onset, n.offset, n.pitch, '=erhu, "first"') for n in NOTES[1:]
    ]


def test_a_click_plays_a_note_and_a_solo_leaves_out_the_rest(show):
    page = show(render(NOTES, 2), NOTES)
    x, y = page.evaluate("(roll.draw({ playhead, selected, styleOf, isAudible }), [roll.x(1), roll.y(57)])")
    page.click("#roll", position={"x": x, "y": y})
    assert "bassoon 15%" in page.inner_text("#about")
    assert page.evaluate("player.from") == pytest.approx(0.14)
    page.get_by_label("Solo cello").click()
    spectra = (
        torch.fft.rfft(torch.tensor(page.evaluate(f"Array.from({x}(12800, 28800))"))).abs()
        for x in ("only(isAudible, false)", "only(() => true, true)")
    )
    solo, whole = (x[[110, 494 * 2 // 3, 989]] for x in spectra)  # bins of 2 Hz
    assert solo[0] > 0.8 * whole[0]
    assert solo[1] < 0.3 * whole[1]


def test_of_twenty_thousand_notes_only_those_in_view_are_drawn(show):
    notes = [tt.Note(k / 100, k / 100 + 0.2, 40 + k * 7 % 50, f"part {k % 9}", 0.9) for k in range(20_000)]
    page = show(0.01 * torch.randn(201 * RATE), notes)
    count = "seek(100); n = 0; roll.draw({ playhead, selected, styleOf, isAudible: () => ++n }); n"
    assert 1900 < page.evaluate(count) < 2100


def test_a_notebook_shows_it_inline(show):
    page = show(render(NOTES, 2), [])
    page.goto("about:blank")
    page.set_content(tt.listening_page(render(NOTES, 2), NOTES, sample_rate=RATE)._repr_html_())
    page.frame_locator("iframe").locator("#play:enabled").wait_for()
    assert "cello" in page.frame_locator("iframe").locator("#line-up").inner_text()


def downloaded(page, button):
    with page.expect_download() as download:
        page.click(button)
    return download.value.path()


def test_edits_survive_a_reload_and_can_still_be_undone(show):
    page = show(render(NOTES, 2), NOTES)
    for key in ("ArrowRight", "Shift+ArrowUp", "ArrowRight", "Delete", "ArrowRight", "ArrowRight", "r"):
        page.keyboard.press(key)
    page.keyboard.type("oboe")
    page.click("#rename-part")
    page.reload()

    def table():
        return [(note.pitch, note.instrument) for note in tt.read_notes(downloaded(page, "#download-all"))]

    assert table() == [(58, "cello"), (74, "oboe")]
    assert all(word in page.inner_text("#status code") for word in ("identify", "--notes", "--corrections"))
    for _ in range(3):
        page.click("#undo")
    assert table() == [(note.pitch, note.instrument) for note in NOTES]
    page.click("#redo")
    assert table()[0] == (58, "cello")
    assert show(render(NOTES, 2), NOTES[:2]).inner_text("#status") == ""


@pytest.mark.parametrize("beats", [(), (0.2, 0.7, 1.25, 1.8)])
def test_the_page_shows_doubt_and_strokes_and_exports_midi(show, beats):
    page = show(render(NOTES, 2), tt.Transcript(NOTES, drums=True, beats=beats, strokes=[tt.Stroke(1, "kick", 120)]))
    assert "cello (or bassoon, 15%)" in page.inner_text("#line-up")
    pixel = "roll.draw({ playhead, selected, styleOf, isAudible }), roll.canvas.getContext('2d')"
    assert page.evaluate(f"{pixel}.getImageData(roll.x(1) + 1, roll.height + 54, 1, 1).data[0]") < 80
    path = downloaded(page, "#download-midi")
    scores = tt.score_notes(NOTES, tt.read_notes(path), onset_tolerance=0.002)
    assert scores["offset_f1"] == scores["instrument_f1"] == 1
    assert [x.note for x in mido.MidiFile(path) if x.type == "note_on" and x.channel == 9] == [36]
