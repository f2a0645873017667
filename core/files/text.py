"""Decodes the text files that users bring."""

import codecs

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """Text as editors save it, with plain line ends."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = "".join(map(_decode_line, data.splitlines(keepends=True)))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # Text copied from web pages, or joined from several files.
    return text.replace("\xa0", " ").replace("\ufeff", "")


def _decode_line(line: bytes) -> str:
    """Line by line, so that one pasted comment does not garble the names in a UTF-8 file."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        # A wrong code page can only alter comments and names, never a number or a key.
        return line.decode("cp1252", errors="replace")
