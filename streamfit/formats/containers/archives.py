"""Zip archives: of one file, or a workbook."""

import zipfile
from collections.abc import Callable, Iterator
from typing import IO

from streamfit.formats.charsets import Warn
from streamfit.formats.containers.chunks import chunks_of
from streamfit.formats.containers.limits import Expansion, damage_named
from streamfit.formats.containers.workbooks import check_rows, workbook_as_text
from streamfit.formats.rejections import excerpt
from streamfit.support.errors import InputError


def is_zip(head: bytes) -> bool:
    return head.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def unzipped(
    file: IO[bytes], expansion: Expansion, progress: Callable[[float], None], warn: Warn
) -> Iterator[bytes]:
    with damage_named("zip"), zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if _is_content(member.filename)]
        names = [member.filename for member in members]
        if any(member.flag_bits & 1 for member in members):
            raise InputError("the archive has a password; unpack it first")
        if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
            # zipfile unpacks the other methods without a bound on memory.
            raise InputError("the archive is packed with another method than deflate; unpack it first")
        # zipfile never gives more of a member than its stated size.
        expansion.check(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in names:
            check_rows(archive)
            yield from workbook_as_text(file, progress, warn)
            return
        if {"[Content_Types].xml", "mimetype"} & set(names):
            raise InputError("this is an Office document, but no .xlsx workbook; save it as .xlsx or CSV")
        if not members:
            raise InputError("the zip archive holds no file")
        if len(members) > 1:
            raise InputError(
                f"the zip archive holds {len(names):,} files, such as {excerpt(names[0])} and "
                f"{excerpt(names[1])}; unpack it, and name those to read"
            )
        with archive.open(members[0]) as member:
            for chunk in chunks_of(member):
                yield chunk
                progress(member.tell() / members[0].file_size)


def _is_content(name: str) -> bool:
    """Not a folder, nor what macOS and Windows put beside a file."""
    return not name.startswith("__MACOSX/") and not name.endswith(("/", ".DS_Store", "Thumbs.db"))
