"""A bench on loopback that shares no code with the twins: board, generator, power sensor, switch and rotator.

The sensor's reading spells out the state of the bench, so that a row can be checked against what it claims.
"""

import contextlib
import re
import signal
import socketserver
import subprocess
import sys
import threading
from pathlib import Path

import controller
from tests.support.labs import write_lab

ROOT = Path(__file__).parents[2]
LINKS = ("wet/1", "wit/1")
_OPTIONAL_NODES = {"SOUR", "SENS", "STAT", "IMM", "SCAL", "SEQ"}


def gain_db(link, azimuth_deg):
    return -40 - 20 * LINKS.index(link) - azimuth_deg / 10


class LineServer(socketserver.ThreadingTCPServer):
    """Gives each line to `answer`, and sends back what that returns."""

    daemon_threads, block_on_close = True, False

    def __init__(self, answer):
        server = self
        self.hangs_up, self.heard = False, []

        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self):
                with contextlib.suppress(OSError):
                    for line in self.rfile:
                        server.heard.append(text := line.decode().strip())
                        if server.hangs_up:
                            return
                        if reply := answer(text):
                            self.wfile.write(f"{reply}\n".encode())

        super().__init__(("127.0.0.1", 0), Handler)
        self.port = self.server_address[1]
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def close(self):
        self.shutdown()
        self.server_close()


class Scpi:
    """Remembers each setting, and repeats it when asked. `asked` and `told` hold functions, by short header."""

    def __init__(self, identity, **settings):
        self.settings = {"*IDN": identity, "*OPC": "1", "SYST:ERR": '0,"No error"', **settings}
        self.asked, self.told = {}, {}
        self.server = LineServer(self._answer)
        self.resource = f"TCPIP::127.0.0.1::{self.server.port}::SOCKET"

    @property
    def is_on(self):
        return self.settings.get("OUTP") == "1"

    def _answer(self, line):
        replies = []
        for command in filter(None, line.split(";")):
            header, _, value = command.strip().partition(" ")
            nodes = [re.sub(r"\d+$", "", node)[:4] for node in header.upper().strip(":?").split(":")]
            key = ":".join(node for node in nodes if node not in _OPTIONAL_NODES)
            if header.endswith("?"):
                replies.append(self.asked[key](value) if key in self.asked else self.settings.get(key, "0"))
            elif value:
                self.settings[key] = {"ON": "1", "OFF": "0"}.get(value.upper(), value)
                self.told.get(key, lambda value: None)(self.settings[key])
        return ";".join(replies)


class PlainBench(contextlib.ExitStack):
    """`acts` lists each move and each switching on, and `hazards` each that came at a wrong time."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.acts, self.hazards = folder, [], []
        self.link, self.azimuth_deg, self.target_deg, self.is_crawling = LINKS[0], 0.0, 0.0, False
        self.readings, self.before_reading = 0, lambda: None
        self.board, self.rotator = self._served(self._answer_board), self._served(self._answer_rotator)
        self.generator = self.another_generator(1)
        self.sensor, self.switch = self._scpi("Keysight Technologies,U2001A,1,1"), self._scpi("Some,Switch,1,1")
        self.sensor.asked["FETC"] = self._read
        self.switch.told["ROUT:CLOS"] = self._throw
        self.switch.asked["ROUT:CLOS"] = lambda channel: str(int(channel == f"(@{LINKS.index(self.link)})"))
        self.tables = {
            "network": {"block_s": 0.2, "element_circuit_w": 0},
            "surface": {"rows": 2, "columns": 2, "bits": 1},
            "geometry": {"sensors": 1},
            "board": {
                "driver": "line",
                "port": f"socket://127.0.0.1:{self.board.port}",
                "guard_s": 0.001,
                "options": {"send": "SET {digits}\n", "expect": "OK\n"},
            },
            "instruments": {
                "generator": {"kind": "generator", "resource": self.generator.resource},
                "sensor": {"kind": "power-sensor", "resource": self.sensor.resource},
                "switch": {"kind": "switch", "resource": self.switch.resource},
            },
            "links": {link: {"commands": f"ROUT:CLOS (@{number})"} for number, link in enumerate(LINKS)},
            "positioners": {"arm": {"driver": "rotctld", "resource": f"127.0.0.1:{self.rotator.port}"}},
        }

    @property
    def is_moving(self):
        return self.azimuth_deg != self.target_deg

    def lab(self):
        """Write `tables` to lab.toml, and load that."""
        return controller.load_lab(write_lab(self.folder / "lab.toml", self.tables))

    def another_generator(self, serial_number):
        generator = self._scpi(f"Rohde&Schwarz,SMB100A,{serial_number},3", **{"UNIT:POW": "DBM", "POW:LIM": "30"})
        generator.told["OUTP"] = self._switch_output
        return generator

    def command(self, words, **options):
        return self.python("-m", "controller", *words.split(), **options)

    def script(self, text, **options):
        """Start a script, to which `lab` and the usual modules are known."""
        start = "import os, signal, sys, threading, time, controller\nlab = controller.load_lab('lab.toml')\n"
        return self.python("-c", start + text, **options)

    def python(self, *arguments, **options):
        self.lab()
        options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT} | options
        if sys.platform != "win32":
            options.setdefault("preexec_fn", default_signals)
        process = self.enter_context(subprocess.Popen([sys.executable, *arguments], cwd=self.folder, **options))
        self.callback(process.kill)
        return process

    def _served(self, answer):
        server = LineServer(answer)
        self.callback(server.close)
        return server

    def _scpi(self, identity, **settings):
        instrument = Scpi(identity, **settings)
        self.callback(instrument.server.close)
        return instrument

    def _answer_board(self, line):
        return "OK" if re.fullmatch("SET [01]{4}", line) else "ERROR"

    def _switch_output(self, state):
        if state == "1":
            self.acts.append("on")
            if self.is_moving:
                self.hazards.append("switched on during a move")

    def _throw(self, channel):
        if self.generator.is_on:
            self.hazards.append("switch thrown with RF on")
        self.link = LINKS[int(channel.strip("(@)"))]

    def _read(self, _):
        self.readings += 1
        self.before_reading()
        level_dbm = float(self.generator.settings.get("POW", -100)) + gain_db(self.link, self.azimuth_deg)
        level_dbm = level_dbm if self.generator.is_on else -150
        return str(level_dbm if self.sensor.settings.get("UNIT:POW") == "DBM" else 10 ** (level_dbm / 10 - 3))

    def _answer_rotator(self, line):
        command, *values = line.removeprefix("+").split()
        if command == "P":
            self.acts.append("move")
            if self.generator.is_on:
                self.hazards.append("moved with RF on")
            self.target_deg = float(values[0])
        elif command == "S":
            self.target_deg = self.azimuth_deg
        elif command == "p":
            crawls = self.is_crawling and self.is_moving
            self.azimuth_deg = self.azimuth_deg + 0.05 if crawls else self.target_deg
            return f"get_pos:\nAzimuth: {self.azimuth_deg:.2f}\nElevation: 0\nRPRT 0"
        return {"_": "get_info:\nInfo: None\nRPRT 0", "\\dump_state": "dump_state:\nRPRT 0"}.get(command, "RPRT 0")


def default_signals():
    """A test runner may have been started with some signals ignored, which its children would inherit."""
    for number in signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}:
        signal.signal(number, signal.SIG_DFL)
