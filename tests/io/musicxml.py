"""Small MusicXML scores, in 4/4 at 60 quarters a minute, so that a second is a beat."""

STEPS = ["C", "C#", "D", "D#", "E", "F", "F#", "G", "G#", "A", "A#", "B"]
HEAD = "<attributes><divisions>4</divisions><time><beats>4</beats><beat-type>4</beat-type></time></attributes>"
HEAD += '<direction><sound tempo="60"/></direction>'
FORWARD_REPEAT = '<barline location="left"><repeat direction="forward"/></barline>'
BACKWARD_REPEAT = '<barline><repeat direction="backward"/></barline>'


def note(pitch, beats=1, more=""):
    name = STEPS[pitch % 12]
    spelled = f"<step>{name[0]}</step><alter>{len(name) - 1}</alter><octave>{pitch // 12 - 1}</octave>"
    return f"<note><pitch>{spelled}</pitch><duration>{round(4 * beats)}</duration>{more}</note>"


def notes(*pitches):
    return "".join(map(note, pitches))


def moved(tag, beats):
    return f"<{tag}><duration>{round(4 * beats)}</duration></{tag}>"


def ending(number, bar):
    marks = [f'<barline><ending number="{number}" type="{kind}"/></barline>' for kind in ("start", "stop")]
    return marks[0] + bar + marks[1]


def score(*parts, names=None, sounds=None):
    """Each part is a list of bars."""
    listing = ""
    music = ""
    for number, bars in enumerate(parts):
        sound = (
            f"<score-instrument><instrument-sound>{sounds[number]}</instrument-sound></score-instrument>"
            if sounds
            else ""
        )
        listing += (
            f'<score-part id="P{number}"><part-name>{names[number] if names else ""}</part-name>{sound}</score-part>'
        )
        measures = "".join(f"<measure>{HEAD * (not place)}{bar}</measure>" for place, bar in enumerate(bars))
        music += f'<part id="P{number}">{measures}</part>'
    return f'<score-partwise version="4.0"><part-list>{listing}</part-list>{music}</score-partwise>'
