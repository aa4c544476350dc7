"""Late, doubled and stale replies confirm no pattern. The boards here share nothing with the twins."""

import contextlib
import itertools
import socket
import threading

import numpy as np
import pytest

from drivers.boards.registry import open_board
from drivers.boards.settings import BoardSettings
from drivers.errors import DeviceError
from drivers.interfaces import SurfaceLayout
from tests.boards.test_opensourceris_driver import OPENING, PROBE, SET_TOP_LEFT, TOP_LEFT, transcript

LAYOUT = SurfaceLayout(1, 8, 1)
PLAIN = {"send": "A={hex}\n", "expect": "OK\n"}
TILES = {"send": ["A={hex}\n", "B={hex}\n"], "expect": "OK\n"}
TIMEOUT_S = 0.5


class Gateway:
    """A board behind a gateway, and the clock, which runs only while the driver waits.

    The board works through its lines in order, and its replies go to whoever is connected.
    """

    name, has_reset_line = "socket://gateway:1", False

    def __init__(self, takes_s, monkeypatch):
        self.line = self
        self.now_s = self.free_s = 0.0
        self.takes_s = takes_s
        self.late_s, self.doubled_s = {}, {}  # by a message's number: its delay; when after it an old OK comes
        self.says = [(0.0, b"OK\r\n")]  # what follows each message, and how much later
        self.applied, self.replies = [], []
        for module in ("line", "driver"):
            monkeypatch.setattr(f"drivers.boards.{module}.time", self)
        monkeypatch.setattr("drivers.boards.line.Port", self.connect)

    def perf_counter(self):
        return self.now_s

    def sleep(self, seconds):
        self.now_s += seconds

    def connect(self, *_):
        self.replies = [reply for reply in self.replies if reply[0] > self.now_s]
        return self

    reopen = close = connect

    def write(self, message):
        number = len(self.applied)
        self.free_s = max(self.free_s, self.now_s) + self.takes_s() + self.late_s.get(number, 0)
        self.applied.append((self.free_s, message))
        self.replies += [(self.free_s + after_s, text) for after_s, text in self.says]
        if number in self.doubled_s:
            self.replies.append((self.now_s + self.doubled_s[number], b"OK\r\n"))
        self.replies.sort()

    @property
    def in_waiting(self):
        return sum(len(text) for due_s, text in self.replies if due_s <= self.now_s)

    def read(self, size):
        if size and not self.in_waiting:
            self.now_s = min([self.now_s + 0.01, *(due_s for due_s, _ in self.replies)])
        count = sum(due_s <= self.now_s for due_s, _ in self.replies)
        heard, self.replies = self.replies[:count], self.replies[count:]
        return b"".join(text for _, text in heard)

    def shown(self):
        """The pattern's number, from the last message to each tile."""
        tiles = dict(text.strip().split(b"=") for time_s, text in self.applied if time_s <= self.now_s)
        return int(b"".join(tiles[tile] for tile in sorted(tiles)) or b"-1", 16)


def scan(gateway, options, count=8):
    """Read as the bench does, opening the board anew after a fault. Returns what each reading saw, and the faults."""
    settings = BoardSettings(driver="line", port=gateway.name, options=options, guard_s=0.001, timeout_s=TIMEOUT_S)
    board, seen, faults = None, [], []
    while len(seen) < count:
        assert len(faults) < 4, faults
        try:
            is_new, board = board is None, board or open_board(settings, LAYOUT)
            board.set_pattern(np.unpackbits(np.uint8(17 * (len(seen) + 1))))
            if is_new:
                board.enable_rf(True)
            reading = gateway.shown()
            gateway.sleep(0.001)
            board.enable_rf(True)
            seen.append(reading // 17)
        except DeviceError as error:
            faults.append(str(error))
            with contextlib.suppress(DeviceError):
                board.make_safe()
            board.close()
            board = None
    return seen, faults


def jittery(usual_s, seed=0):
    rng = np.random.default_rng(seed)
    return lambda: usual_s * rng.uniform(0.95, 1.05)


RIGHT = list(range(1, 9))
FORMS = pytest.mark.parametrize("options", [PLAIN, TILES, PLAIN | {"banner": "READY"}], ids=["one", "tiles", "banner"])


@FORMS
@pytest.mark.parametrize("usual_s", [0.004, 0.03, 0.2])
def test_a_late_reply_shifts_no_reading(options, usual_s, monkeypatch):
    for number, late_s in itertools.product((0, 1, 4, 5), np.arange(0.05, 2.5, 0.13)):
        gateway = Gateway(jittery(usual_s, number), monkeypatch)
        gateway.late_s[number] = late_s
        assert scan(gateway, options)[0] == RIGHT, (number, late_s)


@FORMS
@pytest.mark.parametrize("usual_s", [0.004, 0.03, 0.2])
def test_a_doubled_reply_shifts_no_reading_whenever_it_comes(options, usual_s, monkeypatch):
    for number, share in itertools.product((0, 1, 4, 5), np.arange(0, 2.5, 0.12)):
        gateway = Gateway(jittery(usual_s, number), monkeypatch)
        gateway.doubled_s[number] = share * usual_s
        assert scan(gateway, options)[0] == RIGHT, (number, share)


@FORMS
@pytest.mark.parametrize("queued", [1, 2, 5])
def test_messages_that_another_program_left_in_the_queue_shift_no_reading(options, queued, monkeypatch):
    for head_start_s in np.arange(0, 0.2, 0.013):
        gateway = Gateway(jittery(0.2), monkeypatch)
        for _ in range(queued):
            gateway.write(b"A=0\n")
        gateway.sleep(head_start_s)
        assert scan(gateway, options)[0] == RIGHT, head_start_s


def test_a_reading_that_a_second_reply_interrupts_is_dropped_with_its_cause(monkeypatch):
    gateway = Gateway(lambda: 0.2, monkeypatch)
    gateway.doubled_s[5] = 0.19
    seen, (fault,) = scan(gateway, PLAIN)
    assert seen == RIGHT and "confirmed a pattern twice" in fault


@pytest.mark.parametrize("pause_s", [1, 0], ids=["before the next pattern", "after it"])
def test_a_second_reply_that_comes_after_the_reading_was_accepted_is_warned_of(monkeypatch, caplog, pause_s):
    gateway = Gateway(lambda: 0.03, monkeypatch)
    gateway.doubled_s[3], gateway.late_s[3] = 0.03, 0.2
    board = open_board(BoardSettings(driver="line", port=gateway.name, options=PLAIN), LAYOUT)
    for number in range(1, 6):
        board.set_pattern(np.unpackbits(np.uint8(number)))
        board.enable_rf(True)
        assert gateway.shown() == (2 if number == 3 else number)
        assert ("a second time" in caplog.text) == (number > 3)
        gateway.sleep(pause_s)


@pytest.mark.parametrize("more", [(0, b"OK\r\n"), (0.01, b"OK\r\n"), (0.002, b"TEMP OK\r\n> ")])
def test_a_board_that_always_says_more_is_no_fault(more, monkeypatch):
    gateway = Gateway(jittery(0.03), monkeypatch)
    gateway.says.append(more)
    assert scan(gateway, PLAIN) == (RIGHT, [])


def test_a_board_that_says_ok_without_end_is_refused(monkeypatch):
    gateway = Gateway(lambda: 0.03, monkeypatch)
    gateway.replies = [(0.02 * count, b"OK\n") for count in range(1, 1000)]
    board = open_board(BoardSettings(driver="line", port=gateway.name, options=PLAIN), LAYOUT)
    with pytest.raises(DeviceError, match=r"keeps saying 'OK\\n' unasked"):
        board.set_pattern(np.zeros(8, int))


def test_listening_costs_a_sound_board_a_quarter_of_its_reply_time(monkeypatch):
    gateway = Gateway(lambda: 0.2, monkeypatch)
    assert scan(gateway, PLAIN) == (RIGHT, [])
    assert np.diff([time_s for time_s, _ in gateway.applied[2:]]) == pytest.approx(0.25, abs=0.011)
    assert len(gateway.applied) == len(RIGHT) + 1


@contextlib.contextmanager
def server(converse):
    """The settings of a line board that serves one connection after another, as simple servers do."""

    def serve():
        with contextlib.suppress(OSError):
            while True:
                with listener.accept()[0] as client:
                    converse(client)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        port = f"socket://127.0.0.1:{listener.getsockname()[1]}"
        yield BoardSettings(driver="line", port=port, options=PLAIN, guard_s=0, timeout_s=20)


def test_a_server_may_hang_up_after_every_reply():
    heard = []

    def converse(client):
        if message := client.recv(99):
            heard.append(message)
            client.send(b"OK\n", socket.MSG_MORE if hasattr(socket, "MSG_MORE") else 0)  # in one packet with the end

    with server(converse) as settings, contextlib.closing(open_board(settings, LAYOUT)) as board:
        for number in (1, 2, 3):
            board.set_pattern(np.unpackbits(np.uint8(number)))
            board.enable_rf(True)
    assert list(dict.fromkeys(heard)) == [b"A=01\n", b"A=02\n", b"A=03\n"]


def test_an_interrupt_does_not_reset_the_connection_of_a_server_that_would_not_survive_it(monkeypatch):
    heard, has_replied = [], threading.Event()

    def converse(client):  # like OpenRIS's, it ends at the first error
        while message := client.recv(99):
            heard.append(message)
            client.sendall(b"OK\n")
            has_replied.set()

    def interrupt_with_the_reply_unread(message):
        write(message)
        assert has_replied.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr("drivers.boards.port._HANG_UP_S", 60)
    with server(converse) as settings, contextlib.closing(open_board(settings, LAYOUT)) as board:
        write, board._port.line.write = board._port.line.write, interrupt_with_the_reply_unread
        with pytest.raises(KeyboardInterrupt):
            board.set_pattern(np.ones(8, int))
        board.make_safe()
    assert heard == [b"A=FF\n", b"A=00\n"]


def test_an_opensourceris_reading_is_dropped_if_the_true_ok_comes_after_it():
    holds_it = b"#0X" + SET_TOP_LEFT[3:]
    exchanges = [(SET_TOP_LEFT, b"#OK\n"), (PROBE[0], b"#OK\n" + holds_it), (SET_TOP_LEFT, b"#OK\n")]
    with transcript(*OPENING, *exchanges, (PROBE[0], holds_it), timeout_s=30) as board:
        board.set_pattern(TOP_LEFT)
        with pytest.raises(DeviceError, match="confirmed a pattern twice"):
            board.enable_rf(True)
        board.set_pattern(TOP_LEFT)
        board.enable_rf(True)
