"""Writes a blob of an arena to standard output, on Linux. The arena must be open in some process, or persist.

Usage: python3 examples/read_blob.py ARENA HANDLE, with HANDLE as handle.toString() gives it.
The layouts are in docs/formats.md.
"""

import base64
import mmap
import re
import struct
import sys
from typing import Optional

CHUNK_HEADER_BYTES = 64
BLOB_HEADER_BYTES = 16
GENERATION_AT = 4


def read_blob(arena: str, handle: str) -> Optional[bytes]:
    """A copy of the blob, or None where it has gone. One that has expired reads until its chunk is swept.

    Acknowledging it is left to a Node process.
    """
    chunk_id, offset, size, generation, _created_ms = struct.unpack("<IIIIQ", base64.urlsafe_b64decode(handle))
    start = CHUNK_HEADER_BYTES + offset
    try:
        with open(f"/dev/shm/{arena}_data_{chunk_id}", "rb") as file:
            chunk = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except FileNotFoundError:
        return None
    with chunk:
        if start + size > len(chunk):
            return None
        (readers_to_come,) = struct.unpack_from("<H", chunk, start - BLOB_HEADER_BYTES)
        blob = chunk[start : start + size]
        # After the copy: a chunk takes a new generation before any of its bytes are reused.
        is_unchanged = struct.unpack_from("<I", chunk, GENERATION_AT) == (generation,)
    return blob if readers_to_come and is_unchanged else None


if __name__ == "__main__":
    if len(sys.argv) != 3 or not re.fullmatch(r"[A-Za-z0-9_-]{32}", sys.argv[2]):
        sys.exit(__doc__)
    found = read_blob(*sys.argv[1:])
    if found is None:
        sys.exit("There is no such blob.")
    sys.stdout.buffer.write(found)
