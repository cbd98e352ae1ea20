"""`tshark` as the independent reader of C37.118."""

import re
import struct
import subprocess

from tests.support.programs import program

RAW_IP, PMU_PORT = 101, 4713


def tshark(capture, *arguments):
    done = subprocess.run(
        [program("tshark"), "-n", "-r", capture, *arguments], capture_output=True, check=True
    )
    return done.stdout.decode()


def write_capture(file, frames):
    """Each frame as one UDP datagram on loopback."""
    content = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, RAW_IP)
    for frame in frames:
        ip = struct.pack(">BBHIBBH4s4s", 0x45, 0, 28 + len(frame), 0, 64, 17, 0, *[bytes([127, 0, 0, 1])] * 2)
        packet = ip + struct.pack(">HHHH", PMU_PORT, PMU_PORT, 8 + len(frame), 0) + frame
        content += struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet
    file.write_bytes(content)
    return file


def payloads(capture):
    """What each packet carries, in order."""
    lines = tshark(capture, "-T", "fields", "-e", "tcp.payload", "-e", "udp.payload").split()
    return [bytes.fromhex(line.replace(":", "")) for line in lines]


def dissect(capture):
    """The text of the whole dissection, and of each data frame its phasors, frequencies and milliseconds."""
    text = tshark(capture, "-V", "-O", "synphasor")
    frames = []
    for part in text.split("IEEE C37.118 Synchrophasor Protocol, ")[1:]:
        if part.startswith("Data Frame"):
            polar = re.findall(r"Phasor #\d+: .*?, +(-?[\d.]+)[VA] ∠ *(-?[\d.]+)°", part)
            hertz = re.findall(r"[Aa]ctual frequency(?: value)?: ([\d.]+)", part)
            milliseconds = float(re.search(r"Fraction of second: ([\d.]+)", part)[1])
            frames.append(([(float(a), float(b)) for a, b in polar], [float(f) for f in hertz], milliseconds))
    return text, frames
