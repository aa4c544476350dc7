"""One name for a device, however its address is spelt."""

import ipaddress
import os
import re
import socket
from urllib.parse import urlsplit

_SCPI_PORTS = (4880, 5024, 5025, 5555)
"""HiSLIP, and the raw sockets of the usual makers. On these and on VXI-11, a host is one instrument."""
_HOST_AND_PORT = re.compile(r"(\[[^\]]+\]|[\w.-]+):(\d+)")
_VISA_RESOURCE = re.compile(r"(PRLGX-)?(TCPIP|ASRL|USB|GPIB)(.*?)::(.*)", re.IGNORECASE)
_VISA_SERIAL_PORT = re.compile(r"ASRL([^:]+)", re.IGNORECASE)


def device_key(address: str, default_port: int | None = None) -> str:
    """The same text for all spellings of a serial port, a URL, `host:port`, a VISA resource or an SDR's arguments.

    With `default_port`, the address may be a host alone. A host's name is looked up, and nothing is opened.
    """
    address = address.strip()
    try:
        if "://" in address:
            return _url_key(address)
        if visa := _VISA_RESOURCE.fullmatch(address):
            return _visa_key(visa[2].upper(), visa[3], visa[4])
        if serial := _VISA_SERIAL_PORT.fullmatch(address):
            return _visa_key("ASRL", serial[1], "INSTR")
        if network := _HOST_AND_PORT.fullmatch(address):
            return _network_key(network[1], int(network[2]))
        if default_port is not None:
            return _network_key(address, default_port)
        return _sdr_key(address) if "=" in address else _serial_key(address)
    except (ValueError, IndexError):  # the driver says what is wrong with it
        return address.lower()


def _url_key(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme in ("spy", "alt"):  # pyserial's wrappers around a port
        return _serial_key(parts.netloc + parts.path)
    if parts.hostname and parts.port:
        return _network_key(parts.hostname, parts.port)
    return url.lower()


def _visa_key(bus: str, board: str, rest: str) -> str:
    fields = re.split(r"::(?![^\[]*\])", rest)  # an IPv6 address stands in brackets
    fields = [field for field in fields if field.upper() not in ("INSTR", "SOCKET", "INTFC", "RAW")]
    if bus == "ASRL":
        port = fields[0] if fields else board
        return _serial_key(f"COM{port}" if port.isdigit() else port)
    if bus == "USB":
        return f"usb {int(fields[0], 0)} {int(fields[1], 0)} {fields[2].upper()}"
    if bus == "GPIB":
        return f"gpib {int(board or 0)} {[int(field) for field in fields]}"
    host, device = fields[0], fields[1].lower() if len(fields) > 1 else "inst0"
    host, _, port = host.partition(",")
    if device.isdigit():
        return _network_key(host, int(device))
    if device.startswith("hislip"):
        device, _, port = device.partition(",")
    whole_host = _network_key(host, int(port or _SCPI_PORTS[0]))
    if device in ("inst0", "hislip0"):
        return whole_host
    return f"{whole_host} {device.replace('gpib,', 'gpib0,')}"  # one of the instruments behind a gateway


def _network_key(host: str, port: int) -> str:
    number = _host_number(host.strip("[]"))
    return f"host {number}" if port in _SCPI_PORTS else f"host {number} port {port}"


def _host_number(host: str) -> str:
    try:
        found = [ipaddress.ip_address(entry[4][0]) for entry in socket.getaddrinfo(host, None)]
    except (OSError, UnicodeError):
        return host.lower()
    first = min(found, key=lambda number: (number.version, int(number)))
    return "127.0.0.1" if str(first) in ("::1", "0.0.0.0") else str(first)


def _sdr_key(arguments: str) -> str:
    pairs = [each.partition("=") for each in arguments.lower().split(",") if each.strip()]
    values = {key.strip(): value.strip() for key, _, value in pairs}
    if "serial" in values:
        return f"sdr {values['serial'].lstrip('0')}"
    return f"sdr {sorted(values.items())}"


def _serial_key(port: str) -> str:
    name = port.upper().removeprefix("\\\\.\\")
    return name if os.name == "nt" or re.fullmatch(r"COM\d+", name) else os.path.realpath(port)
