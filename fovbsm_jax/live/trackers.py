"""Head trackers that send UDP packets: OSC in several dialects, and opentrack's own.

Each dialect is turned into the head's rotation in our axes: x front, y left, z up.
"""

import math
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from fovbsm_jax.errors import InputError
from fovbsm_jax.io.tracks.columns import ANGLES, DEGREES_PER_UNIT, DIRECTIONS, TrackSettings

Protocol = Literal["osc", "opentrack"]
PORTS = {"osc": 9000, "opentrack": 4242}
SILENT_S = 1.0
_MOST_PACKETS = 64
"""Read at one time, so that a flood cannot hold up the sound."""
_MOST_BYTES, _LARGEST = 4096, 1e9
_BUNDLE, _BUNDLE_HEADER_BYTES = b"#bundle\0", 16
_OSC_NUMBERS = str.maketrans("h", "q")
"""OSC's type tags i, h, f and d, as `struct` spells them."""


def _rotation(angles_deg: Sequence[float], signs: Sequence[int] = (1, 1, 1)) -> Rotation:
    """From our yaw, pitch and roll. A right-handed turn about the leftward axis looks down."""
    return Rotation.from_euler("ZYX", np.multiply(angles_deg, signs) * (1, -1, 1), degrees=True)


def _angles_deg(rotation: Rotation) -> np.ndarray:
    """Our yaw, pitch and roll. Unlike `as_euler`, it gives no warning at a pitch of 90°."""
    front, left, up = rotation.as_matrix().T
    sines, cosines = (front[1], front[2], left[2]), (front[0], math.hypot(*front[:2]), up[2])
    return np.degrees(np.arctan2(sines, cosines))


def _quaternion(values: Sequence[float]) -> Rotation:
    if not 0.5 < math.hypot(*values) < 2:
        raise ValueError("no unit quaternion")
    return Rotation.from_quat(values, scalar_first=True)


def _sparta(angles_deg: Sequence[float]) -> Rotation:
    """Right-handed turns of the head, as in `yawPitchRoll2Rzyx` of its framework."""
    return _rotation(angles_deg, (1, -1, 1))


def _opentrack(angles_deg: Sequence[float]) -> Rotation:
    """Its yaw is to the right and its roll lowers the left ear, as its SteamVR input shows."""
    return _rotation(angles_deg, (-1, 1, -1))


_DIALECTS: dict[tuple[str, int], Callable[[Sequence[float]], Rotation]] = {
    ("/ypr", 3): _sparta,
    # IEM's plug-in turns the scene, by default with SPARTA's matrix. The head is the inverse.
    ("/SceneRotator/ypr", 3): lambda values: _sparta(values).inv(),
    ("/SceneRotator/quaternions", 4): lambda values: _quaternion(values).inv(),
    ("/adm/lis/ypr", 3): _rotation,
}
"""By OSC address and count of numbers."""
_SINGLE_ANGLES = {
    f"{prefix}/{angle}": (f"{prefix}/ypr", place)
    for prefix in ("", "/SceneRotator")
    for place, angle in enumerate(ANGLES)
}
"""SPARTA and IEM also take one angle in each message."""


def _osc_string(data: bytes) -> tuple[str, bytes]:
    end = data.index(b"\0")
    return data[:end].decode("ascii"), data[end // 4 * 4 + 4 :]


def _osc_messages(packet: bytes) -> Iterator[tuple[str, bytes]]:
    """Each address with its undecoded arguments. A bundle's time is not waited for.

    python-osc's parser is not used: it reads a cut-off number as 0, and never returns from a
    bundle whose element has the size -4.
    """
    if packet.startswith(b"/"):
        yield _osc_string(packet)
        return
    if not packet.startswith(_BUNDLE) or len(packet) < _BUNDLE_HEADER_BYTES:
        raise ValueError("neither a message nor a bundle")
    rest = packet[_BUNDLE_HEADER_BYTES:]
    while rest:
        end = 4 + int.from_bytes(rest[:4])
        if end > len(rest):
            raise ValueError("cut off")
        yield from _osc_messages(rest[4:end])
        rest = rest[end:]


def _numbers(layout: str, data: bytes) -> tuple[float, ...]:
    values = struct.unpack(layout, data)
    if not all(abs(value) < _LARGEST for value in values):
        raise ValueError("NaN, or no angle")
    return values


def _osc_numbers(arguments: bytes) -> tuple[float, ...]:
    tags, data = _osc_string(arguments)
    if tags.rstrip("ihfd") != ",":
        raise ValueError("not numbers")
    return _numbers(">" + tags[1:].translate(_OSC_NUMBERS), data)


class HeadTracker:
    """Listens on a UDP port, and holds the last orientation that came.

    `own_address` is an OSC address with the head's yaw, pitch and roll or its w, x, y and z, in
    the unit and the axes of `settings`. The flips and the recentring apply to every dialect.

    Attributes:
        malformed: How many packets could not be read.
        other_address: The last OSC address that was passed over as no orientation.
    """

    def __init__(
        self,
        protocol: Protocol,
        host: str,
        port: int | None,
        own_address: str | None,
        settings: TrackSettings,
    ) -> None:
        self._protocol, self._dialects = protocol, dict(_DIALECTS)
        if own_address:
            unit = DEGREES_PER_UNIT[settings.angle_unit or "deg"]
            axes = np.array([DIRECTIONS[letter] for letter in settings.axes or "flu"]).T
            self._dialects[own_address, 3] = lambda values: _rotation([unit * x for x in values])
            self._dialects[own_address, 4] = lambda values: Rotation.from_matrix(
                axes @ _quaternion(values).as_matrix() @ axes.T
            )
        self._addresses = {address for address, _ in self._dialects}
        self._singles = {address: [0.0] * 3 for address, _ in _SINGLE_ANGLES.values()}
        self._signs = [-1 if angle in settings.flip else 1 for angle in ANGLES]
        self._head = self._front = Rotation.identity()
        self._head_deg, self._recentre_next = np.zeros(3), settings.recentre
        self._heard_at: float | None = None
        self.malformed, self.other_address = 0, ""
        port = PORTS[protocol] if port is None else port
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self._socket.bind((host, port))
        except (OSError, OverflowError, TypeError) as error:
            self._socket.close()
            raise InputError(
                f"cannot listen for a tracker on {host}:{port} ({error}). Close the program that "
                "has that port, or give another --port or --bind."
            ) from error
        self._socket.setblocking(False)
        self.address: tuple[str, int] = self._socket.getsockname()

    def close(self) -> None:
        """Give up the port."""
        self._socket.close()

    def _read(self, packet: bytes) -> Rotation | None:
        """The packet's last orientation, if it has one."""
        if self._protocol == "opentrack":
            return _opentrack(_numbers("<6d", packet)[3:])
        found = None
        for address, arguments in _osc_messages(packet):
            if address in self._addresses:
                values = _osc_numbers(arguments)
            elif address in _SINGLE_ANGLES:
                address, place = _SINGLE_ANGLES[address]
                (self._singles[address][place],) = _osc_numbers(arguments)
                values = tuple(self._singles[address])
            else:
                self.other_address = address
                continue
            if (address, len(values)) not in self._dialects:
                raise ValueError("the wrong count of numbers")
            found = self._dialects[address, len(values)](values)
        return found

    def _packets(self, most: int) -> Iterator[bytes]:
        for _ in range(most):
            try:
                yield self._socket.recv(_MOST_BYTES)
            except BlockingIOError:
                return
            except OSError:  # Windows refuses a packet that is too long, where others cut it.
                self.malformed += 1

    def discard_waiting(self) -> None:
        """Forget the packets that have piled up, which are stale."""
        for _ in self._packets(_MOST_PACKETS**2):
            pass

    def head_deg(self) -> np.ndarray:
        """Yaw, pitch and roll after the packets that have come. It never waits."""
        newest = None
        for packet in self._packets(_MOST_PACKETS):
            try:
                if (found := self._read(packet)) is not None:
                    newest = found
            except (ValueError, struct.error):
                self.malformed += 1
        if newest is not None:
            self._head = _rotation(_angles_deg(newest).tolist(), self._signs)
            self._heard_at = time.monotonic()
            if self._recentre_next:
                self.recentre()
            self._head_deg = _angles_deg(self._front.inv() * self._head)
        return self._head_deg

    def recentre(self) -> None:
        """Take the present orientation as facing front, or the first one if none has come."""
        self._front, self._head_deg = self._head, np.zeros(3)
        self._recentre_next = self._heard_at is None

    def state(self) -> str:
        """Whether orientations are coming, in words."""
        if self._heard_at is None:
            other = f", but got {self.other_address[:40]!a}" if self.other_address else ""
            return "waiting on {}:{}".format(*self.address) + other
        silent = time.monotonic() - self._heard_at > SILENT_S
        return "silent, holding the last pose" if silent else "following"
