"""From bytes to text, whatever the encoding."""

import codecs

from unpaired._advice import Option, advice
from unpaired._errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_CONTROLS = frozenset(map(chr, range(32))) - set("\t\n\v\f\r\x1a\x1b")
_MOST_CONTROLS = 0.02  # of the characters of a text; random bytes have five times as many


def is_binary(data: bytes, encoding: str | None) -> bool:
    """Whether a file starts with what is text in no encoding."""
    head = data[:4096]
    for name in filter(None, ("latin-1", _wide_encoding(data), encoding)):
        try:
            text = head.decode(name, "replace").rstrip("\x00")  # some programs pad with zeros
        except LookupError:
            continue
        if text and sum(c in _CONTROLS or c == "\ufffd" for c in text) <= _MOST_CONTROLS * len(
            text
        ):
            return False
    return True


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by the zero beside each plain character."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    even, odd = data[:1000:2], data[1:1000:2]
    for high, name in ((odd, "utf-16-le"), (even, "utf-16-be")):
        if high.count(0) > 0.6 * len(high):
            return name
    return None


def to_utf8(data: bytes, encoding: str | None) -> tuple[bytes, list[str]]:
    """UTF-8 with plain line ends, and a note if the encoding had to be guessed."""
    notes: list[str] = []
    encoding = encoding or _wide_encoding(data)
    try:
        if encoding is not None or not data.isascii():
            data = data.decode(encoding or "utf-8").lstrip("\ufeff").encode()
    except (LookupError, UnicodeError) as error:
        if encoding is not None:
            raise InputError(
                advice(
                    f"it is not text in {encoding} ({error}). Give the right ",
                    Option("encoding"),
                    ".",
                )
            ) from None
        text = data.decode("utf-8", "ignore")  # a few stray bytes do not make UTF-8 a code page
        if len(data) - len(text.encode()) < len(text.encode()) - len(text):
            text = data.decode("utf-8", "surrogateescape").translate(_STRAY)
            data = text.lstrip("\ufeff").encode()
            notes.append("Some bytes are not UTF-8 and are read as Windows-1252.")
        else:
            data = data.decode("cp1252", "replace").encode()
            notes.append(
                advice(
                    "The file is not UTF-8 and is read as Windows-1252. For another, give ",
                    Option("encoding"),
                    ".",
                )
            )

    for ending in (b"\r\n", b"\r\n", b"\r"):  # twice, since Python on Windows may write \r\r\n
        if b"\r" in data:
            data = data.replace(ending, b"\n")
    return data.replace(b"\x00", b" ").rstrip(b"\x1a"), notes
