import shutil

import pytest

from streamfit import InputError
from streamfit.service.clients.growing_file import GrowingFile


@pytest.fixture
def log(tmp_path):
    return tmp_path / "access.log"


@pytest.fixture
def read(log):
    """Gives what is new, with | where lines may be missing."""
    seen = []
    with GrowingFile(log, lambda note: None, lambda: seen.append(b"|")) as file:

        def new():
            seen.clear()
            for chunk in file.available():
                seen.append(chunk)
            return b"".join(seen).decode()

        yield new


def append(path, text):
    with path.open("a") as file:
        file.write(text)


def test_it_waits_for_the_file_and_for_whole_lines(log, read):
    assert read() == ""
    for text, expected in [("", ""), ("1\n2", "1\n"), ("5", ""), ("\n", "25\n")]:
        append(log, text)
        assert read() == expected


def test_a_renamed_file_is_read_first_and_for_as_long_as_it_grows(log, read):
    append(log, "time\n1\n")
    assert read() == "time\n1\n"
    old = log.rename(log.with_suffix(".1"))
    append(old, "2\n")
    assert read() == "2\n"
    append(old, "3\n")
    append(log, "time\n4\n")
    assert read() == "3\n4\n"
    append(old, "5\n")
    assert read() == "5\n"


def test_an_event_like_the_first_is_no_header(log, read):
    for _ in range(2):
        log.unlink(missing_ok=True)
        append(log, "web 10:00:00 GET\n")
        assert read() == "web 10:00:00 GET\n"


@pytest.mark.parametrize("after", ["7\n", "7\n8\n9\n10\n", "\0\0\0\0\0\0" + "7\n"])
@pytest.mark.parametrize("copied", [False, True])
def test_truncation_is_a_break_even_if_the_file_has_grown_again(log, read, after, copied):
    append(log, "1\n2")
    assert read() == "1\n"
    append(log, "\n3\n")
    if copied:
        shutil.copy(log, f"{log}.1")
    log.write_text(after)
    assert read() == "2\n3\n" * copied + "|" + after.lstrip("\0")


def test_binary_data_is_refused(log, read):
    log.write_bytes(b"\x1f\x8b\x08\0\n")
    with pytest.raises(InputError, match="uncompressed text"):
        read()


def test_holes_are_passed_over_and_counted(log):
    notes = []
    log.write_bytes(b"1\n2" + bytes(600_000) + b"3\n" + bytes(5) + b"4\n")
    with GrowingFile(log, notes.append, lambda: None) as file:
        assert b"".join(file.available()) == b"1\n3\n4\n"
        assert "600,005 NUL bytes" in notes[0]
        assert "1 line(s)" in notes[0]
