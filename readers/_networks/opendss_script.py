"""Feeds a script to the OpenDSS engine, which never sees the file itself.

Only commands, options and properties that describe a circuit are passed on, each spelt out in full, so that
no abbreviation, position or variable can stand for one that runs a program, loads a library or writes a file.
"""

import re
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from dss import DSS, DSSException

from peerwatt.readers._networks.draft import read_script
from peerwatt.readers._networks.opendss_text import Word, completed, lines, locate, words
from peerwatt.schema._errors import InputError, Problem
from peerwatt.schema._limits import MAX_NETWORK_BYTES
from peerwatt.schema._wording import show, suggest

_PASSED = {"enable", "disable", "open", "close", "setkvbase", "setloadandgenkv", "reconductor", "remove"}
_PASSED_BARE = {"clear", "calcvoltagebases", "makebuslist", "reprocessbuses", "makeposseq", "allocateloads"}
_REFUSED = {"estimate", "rephase", "distribute", "obfuscate"}
_OPTIONS = {
    *("algorithm", "allocationfactors", "allowduplicates", "basefrequency", "cfactors", "cktmodel"),
    *("controlmode", "defaultbasefrequency", "earthmodel", "frequency", "genmult", "loadmodel", "loadmult"),
    *("longlinecorrection", "numallociterations", "tolerance", "voltagebases", "year", "%growth"),
}
_SKIPPED_CLASSES = {"monitor", "fault"}
_SKIPPED_PROPERTIES = {"usermodel", "userdata", "shaftmodel", "shaftdata", "dynadll", "dynadata"}
_SKIPPED_PROPERTIES |= {"debugtrace", "memorymapping"}
# Elsewhere `action` saves a file.
_SWITCHES = {"swtcontrol", "relay", "recloser", "fuse"}
_FILE_ARRAY = re.compile(r" *(file|sngfile|dblfile) *=", re.IGNORECASE)
_MOST_DEPTH = 30
_DEFINED_TWICE, _CONTROLS_RESTLESS = 266, 485
_ITERATIONS = "set maxiterations=200 maxcontroliter=200"


class _Fault(Exception):
    """A message and a remedy, for the line that is being read."""


class Script:
    """Runs the script at `path` in an engine of its own, short of the last solution."""

    def __init__(self, path: Path) -> None:
        DSS.AllowChangeDir = DSS.AllowDOScmd = DSS.AllowEditor = DSS.AllowForms = False
        self.engine: Any = DSS.NewContext()
        self.skipped: defaultdict[str, dict[str, None]] = defaultdict(dict)
        """Names by their kind."""
        self.stated_amps: set[str] = set()
        """Every value given as `normamps`."""
        self.has_bases = False
        executive = self.engine.Executive
        self._commands = [executive.Command(n + 1).lower() for n in range(executive.NumCommands)]
        self._options = [executive.Option(n + 1).lower() for n in range(executive.NumOptions)]
        self._properties: dict[str, list[str]] = {name.lower(): [] for name in self.engine.Classes}
        self._variables: dict[str, Word] = {}
        self._class = self._object = ""
        self._snapshot = True
        self._folder = path.parent
        self._open: list[Path] = []
        self._bytes_left = MAX_NETWORK_BYTES
        self._run(path)

    def solve(self) -> bool:
        """Whether the controls came to rest."""
        self.send(_ITERATIONS)
        try:
            self.send("solve")
        except DSSException as error:
            if error.args[0] != _CONTROLS_RESTLESS:
                raise
            self.send("set controlmode=off")
            self.send("solve")
            return False
        return True

    def send(self, command: str) -> None:
        self.engine.Text.Command = command

    def _run(self, path: Path) -> None:
        text = read_script(path)
        self._bytes_left -= len(text) + 1000
        self._folder = path.parent
        self._open.append(path.resolve())
        for number, line in lines(text):
            try:
                if found := words(line, self._variables):
                    self._line(found)
            except _Fault as fault:
                raise InputError(Problem(str(path), f"line {number}", *fault.args)) from None
            except DSSException as error:
                raise InputError(Problem(str(path), f"line {number}", complaint(error))) from None
        self._open.pop()

    def _line(self, found: list[Word]) -> None:
        first, *rest = found
        if first.name:
            # Line.a.length=2, or length=2 for the object last named.
            target, _, name = first.name.rpartition(".")
            self._edit("edit", target or self._object, [first._replace(name=name), *rest])
            return
        command = completed(first.value.lower(), self._commands)
        match command:
            case None:
                raise _Fault(f"{show(first.value)} is not an OpenDSS command", "Comments start with !")
            case "new" | "edit" | "batchedit" | "select" | "redirect" | "compile" | "cd" if not rest:
                raise _Fault(f"{command} names nothing")
            case "new" | "edit" | "batchedit":
                self._edit(command, rest[0].value, rest[1:])
            case "select":
                self._edit("edit", rest[0].value, [])
            case "more" | "m" | "~":
                self._edit("~", self._object, rest)
            case "redirect" | "compile":
                self._include(rest[0].value, stay=command == "compile")
            case "cd":
                self._change_folder(rest[0].value)
            case "set" | "solve":
                self._set(rest, then_solve=command == "solve")
            case "var":
                self._variables |= {word.name: word for word in rest if word.name}
            case _:
                self._other(command, rest)

    def _other(self, command: str, rest: list[Word]) -> None:
        command = "clear" if command == "clearall" else command
        if command in _REFUSED:
            raise _Fault(f"the command {command} is not supported", "Save the circuit from OpenDSS after it")
        if command in _PASSED_BARE:
            self.send(command)
            self._snapshot |= command == "clear"
        elif command not in _PASSED:
            self.skipped["command"][command] = None
        elif not rest or rest[0].value.lower().partition(".")[0] not in _SKIPPED_CLASSES:
            named = (f"{w.name}={w.spelt}" if w.name.isalnum() else w.spelt for w in rest)
            self.send(" ".join([command, *named]))

    def _include(self, name: str, *, stay: bool) -> None:
        folder = self._folder
        # A path from another computer often ends in a file that is here.
        places = (name, f"{name}.dss", re.split(r"[\\/]", name)[-1] if re.match(r"\w:|[\\/]", name) else name)
        path = next((found for place in places if (found := locate(folder, place))), None)
        if path is None:
            raise _Fault(f"there is no file {show(name)}", f"Put it in {folder}, or remove the line")
        if path.resolve() in self._open or len(self._open) > _MOST_DEPTH:
            raise _Fault(f"{show(name)} includes itself, or the files nest more than {_MOST_DEPTH} deep")
        if self._bytes_left < 0:
            raise _Fault(f"the included files add up to more than {MAX_NETWORK_BYTES // 2**20} MiB")
        self._run(path)
        self._folder = path.parent if stay else folder

    def _change_folder(self, name: str) -> None:
        if folder := locate(self._folder, name):
            self._folder = folder
        else:
            self.skipped["missing file"][name] = None

    def _set(self, options: list[Word], *, then_solve: bool) -> None:
        for word in options:
            name = completed(word.name, self._options) or word.name or word.value
            if name in _OPTIONS:
                self.send(f"set {name}={word.spelt}")
                self.has_bases |= name == "voltagebases"
            elif name == "datapath":
                self._change_folder(word.value)
            elif name == "mode":
                self._snapshot = word.value.lower().startswith("s")
                if not self._snapshot:
                    self.skipped["solution mode"][word.value.lower()] = None
            elif name not in ("maxiterations", "maxcontroliter"):
                self.skipped["option"][name] = None
        # A solution on the way leaves taps and capacitors where the rest of the script expects them.
        if then_solve and self._snapshot:
            with suppress(DSSException):
                self.send(_ITERATIONS)
                self.send("solve")

    def _edit(self, command: str, target: str, properties: list[Word]) -> None:
        kind, dot, name = target.partition(".")
        kind, name = (kind.lower(), name) if dot else (self._class, kind)
        if kind != "circuit" and kind not in self._properties:
            raise _Fault(f"{show(target)} is of no known class", suggest(kind, self._properties))
        if '"' in name:
            raise _Fault(f"the name {show(name)} holds a quotation mark")
        self._class, self._object = (
            ("vsource", "vsource.source") if kind == "circuit" else (kind, f"{kind}.{name}")
        )
        if kind in _SKIPPED_CLASSES:
            self.skipped[kind][name] = None
            return
        # Naming the object each time keeps the engine from applying properties to one of another class.
        head = f'edit "{self._object}"' if command == "~" else f'{command} "{kind}.{name}"'
        spelt = " ".join(self._spelt_out(self._class, properties))
        try:
            self.send(f"{head} {spelt}")
        except DSSException as error:
            # EPRI's OpenDSS only warns of this, and edits the first definition.
            if error.args[0] != _DEFINED_TWICE:
                raise
            self.send(f'edit "{self._object}" {spelt}')
            self.skipped["repeated definition"][self._object] = None

    def _spelt_out(self, kind: str, properties: list[Word]) -> list[str]:
        known = self._properties[kind] = self._properties[kind] or _property_names(kind)
        spelt, position = [], -1
        for word in properties:
            name = completed(word.name, known) if word.name else next(iter(known[position + 1 :]), None)
            if name is None:
                raise _Fault(
                    f"a {kind} has no property {show(word.name or word.value)}", suggest(word.name, known)
                )
            position = known.index(name)
            if name == "normamps":
                self.stated_amps.add(word.value)
            if name in _SKIPPED_PROPERTIES or (name == "action" and kind not in _SWITCHES):
                self.skipped["setting"][name] = None
            elif value := self._value(kind, name, word):
                spelt.append(f"{name}={value}")
        return spelt

    def _value(self, kind: str, name: str, word: Word) -> str | None:
        """With the path of any data file found for the engine. A snapshot can do without a time series."""
        if name.endswith("file"):
            source, options = word, None
        elif _FILE_ARRAY.match(word.value) and (found := words(word.value, self._variables)):
            source, *options = found
        else:
            return word.spelt
        path = locate(self._folder, source.value)
        if path is None or not path.is_file() or re.search(r'["}\x00-\x1f]', str(path.absolute())):
            if not kind.endswith("shape"):
                raise _Fault(f"the file {show(source.value)} cannot be read", f"Put it in {self._folder}")
            self.skipped["missing file"][source.value] = None
            return None
        if options is None:
            return f'"{path.absolute()}"'
        more = (f"{o.name}={o.value}" for o in options if (o.name + o.value).isalnum())
        return f'{{{source.name}="{path.absolute()}" {" ".join(more)}}}'


def _property_names(kind: str) -> list[str]:
    scratch = DSS.NewContext()
    scratch.Text.Command = "new circuit.scratch"
    # A control with nothing to control is an error, but it has been made.
    with suppress(DSSException):
        scratch.Text.Command = f"new {kind}.scratch"
    scratch.SetActiveClass(kind)
    scratch.ActiveClass.Name = "scratch"
    return [name.lower() for name in scratch.ActiveCircuit.ActiveDSSElement.AllPropertyNames]


def complaint(error: Exception) -> str:
    return "OpenDSS says: " + " ".join(str(error.args[-1]).split())[:300].rstrip(".")
