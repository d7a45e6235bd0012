"""Bytes to text, in whichever encoding they were saved."""

import codecs
import io
import logging
from collections.abc import Callable, Iterable, Iterator

from streamfit.formats.containers.holes import is_binary
from streamfit.support.errors import InputError

# Takes a note for the user about how a file was read.
Warn = Callable[[str], None]

BINARY = "this is binary data of an unknown kind, not text"

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Without a mark, wide text shows by the zero bytes of its first two (ASCII) characters.
_ZERO_PATTERNS = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
# In order of preference among equally likely ones.
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp1253", "mac_roman", "cp850"]


def log_note(name: str) -> Warn:
    """Notes about a file as logged warnings, which reach standard error unless logging is configured."""
    return lambda note: logging.getLogger("streamfit").warning("note: %s: %s", name, note)


def decode_text(data: bytes, name: str) -> str:
    """A whole document, with "\\n" line ends. A guess at a legacy code page is logged."""
    try:
        text = "".join(decode_chunks([data], None, log_note(name), "save it as UTF-8"))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    if "\0" in text:
        raise InputError(f"{name}: {BINARY}")
    return text


def decode_chunks(
    chunks: Iterable[bytes], encoding: str | None, warn: Warn, remedy: str = "give --encoding"
) -> Iterator[str]:
    """Text without a byte-order mark, with "\\n" line ends. The first chunk must hold any mark whole."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    decoder, line, may_guess = None, 1, False
    try:
        for chunk in chunks:
            if decoder is None:
                encoding = _marked_encoding(chunk) or encoding
                may_guess, encoding = encoding is None, encoding or "utf-8"
                decoder = codecs.getincrementaldecoder(encoding)()
            pending = decoder.getstate()[0]
            try:
                text = decoder.decode(chunk)
            except UnicodeDecodeError as error:
                if not may_guess or _mostly_utf8(error.object):
                    raise
                if line == 1:
                    _refuse_binary(chunk.decode("latin-1"))
                if (guess := _code_page(pending + chunk)) is None:
                    raise
                warn(f"this is not UTF-8 and was read as {guess}; if names look wrong, {remedy}")
                encoding, decoder = guess, codecs.getincrementaldecoder(guess)()
                text = decoder.decode(pending + chunk)
            may_guess = may_guess and encoding == "utf-8" and text.isascii()
            if line == 1:
                _refuse_binary(text)
            # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
            text = newlines.decode(text.replace("\ufeff", "").removesuffix("\x1a"))
            line += text.count("\n")
            yield text
        yield newlines.decode(decoder.decode(b"", final=True) if decoder else "", final=True)
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object.count(b"\n", 0, error.start)
        raise InputError(f"line {line}: this is not {str(encoding).upper()} text; {remedy}") from None


def _mostly_utf8(data: bytes) -> bool:
    """Whether most of what is not ASCII is valid UTF-8, so that a bad byte is damage and no code page."""
    text = data.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return beyond_ascii >= 2 * text.count("\ufffd")


def _refuse_binary(text: str) -> None:
    if is_binary(text):
        raise InputError(BINARY)


def _marked_encoding(head: bytes) -> str | None:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    return marked or _ZERO_PATTERNS.get("".join("x" if byte else "0" for byte in head[:4]))


def _code_page(data: bytes) -> str | None:
    from charset_normalizer import from_bytes

    # Rows of digits say nothing about the code page, and would outweigh the few letters that do.
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())
    matches = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=1.0)
    # `chaos` is charset_normalizer's measure of how unlike real text a decoding is.
    chaos = {name: match.chaos for match in matches for name in match.could_be_from_charset}
    return min((name for name in _CODE_PAGES if name in chaos), key=chaos.__getitem__, default=None)
