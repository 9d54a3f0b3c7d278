"""Arrow's bitmaps, to and from one byte per bit. Going through `int` keeps the loops in C."""

_DIGITS_TO_FLAGS = bytes.maketrans(b"01", b"\0\1")
_FLAGS_TO_DIGITS = bytes.maketrans(b"\0\1", b"01")


def unpack(bitmap: bytes | memoryview, length: int) -> bytes:
    digits = format(int.from_bytes(bitmap, "little"), f"0{length}b")
    return digits[::-1][:length].encode().translate(_DIGITS_TO_FLAGS)


def pack(flags: bytes) -> bytes:
    bits = int(flags.translate(_FLAGS_TO_DIGITS)[::-1] or b"0", 2)
    return bits.to_bytes((len(flags) + 7) // 8, "little")
